//! Open files that are in no directory, and that are not pipes.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use escrow_fs_api::{Ino, Kind};
use escrow_vfs::Synthetic;

use super::{FileOps, OpenFile, OpenFlags};
use crate::process::Caller;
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

impl OpenFile {
    /// Of `flags` it heeds `O_NONBLOCK`.
    pub fn nameless(caller: &Caller, label: Label, flags: OpenFlags, stream: impl FileOps) -> Self {
        let (ino, kind) = match label {
            Label::Socket(ino) => (ino, Kind::Socket),
            Label::Other(_) => (system::nameless_ino(), Kind::File),
        };
        let handle = system::nameless_node(caller, ino, kind, Arc::new(label));
        Self::new(
            caller,
            handle,
            flags & OpenFlags::NON_BLOCKING | OpenFlags::READ_WRITE,
            Some(Box::new(stream)),
        )
    }

    /// Its stream, if that is a `T`.
    pub fn stream_as<T: FileOps>(&self) -> Option<&T> {
        (self.stream.as_deref()? as &dyn Any).downcast_ref()
    }
}
