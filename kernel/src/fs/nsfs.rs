//! The files that `/proc/PID/ns` leads to. One that is open keeps its namespace alive.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{Handle, MountNamespace, Node, Synthetic};

use crate::file::{FileOps, Io};
use crate::{Result, system};

/// Far above the numbers of the other inodes that have no name.
const FIRST_INO: u64 = 1 << 48;

#[derive(Clone)]
pub struct NamespaceFile(pub Arc<MountNamespace>);

impl NamespaceFile {
    /// Two are equal by device and inode number if their namespace is the same.
    pub(super) fn into_handle(self) -> Handle {
        let node =
            Node { ino: self.ino(), kind: Kind::File, mode: 0o444, uid: 0, gid: 0, source: Arc::new(self) };
        node.into_handle(&system::get().anon_fs)
    }

    pub(super) fn of(handle: &Handle) -> Option<&Self> {
        (&**handle.synthetic()? as &dyn Any).downcast_ref()
    }

    fn ino(&self) -> u64 {
        FIRST_INO + self.0.id()
    }
}

impl Synthetic for NamespaceFile {
    fn label(&self) -> Option<Vec<u8>> {
        Some(format!("mnt:[{}]", self.ino()).into())
    }
}

impl FileOps for NamespaceFile {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }
}
