//! Anonymous inodes, for open files that are in no directory.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_fs_api::{Ino, Kind};
use escrow_vfs::{Handle, Node, Synthetic};

use super::{FileOps, OpenFile, OpenFlags};
use crate::process::{Caller, Credentials};
use crate::system;

/// What `/proc` shows in place of a path.
#[derive(Clone, Copy)]
pub enum Label {
    Socket(Ino),
    Other(&'static str),
}

impl Synthetic for Label {
    fn label(&self) -> Option<Vec<u8>> {
        Some(match self {
            Self::Socket(ino) => format!("socket:[{ino}]").into(),
            Self::Other(kind) => format!("anon_inode:{kind}").into(),
        })
    }
}

/// A number for [`new`]. It is above those of the files that the same tmpfs holds.
pub fn next_ino() -> Ino {
    // `ss` prints it as an `int`.
    static NEXT: AtomicU64 = AtomicU64::new(1 << 30);
    NEXT.fetch_add(1, Relaxed)
}

pub fn new(owner: &Credentials, ino: Ino, kind: Kind, source: Arc<dyn Synthetic>) -> Handle {
    let (uid, gid) = (owner.user.fs, owner.group.fs);
    Node { ino, kind, mode: 0o600, uid, gid, source }.into_handle(&system::get().anon_fs)
}

impl OpenFile {
    /// Of `flags` it heeds `O_NONBLOCK`.
    pub fn anonymous(caller: &Caller, label: Label, flags: OpenFlags, ops: impl FileOps) -> Self {
        let (ino, kind) = match label {
            Label::Socket(ino) => (ino, Kind::Socket),
            Label::Other(_) => (next_ino(), Kind::File),
        };
        let handle = new(&caller.credentials, ino, kind, Arc::new(label));
        Self::new(
            caller,
            handle,
            flags & OpenFlags::NON_BLOCKING | OpenFlags::READ_WRITE,
            Some(Box::new(ops)),
        )
    }

    /// Its operations, if they are a `T`.
    pub fn ops_as<T: FileOps>(&self) -> Option<&T> {
        (self.ops.as_deref()? as &dyn Any).downcast_ref()
    }
}
