//! nsfs: the files that `/proc/PID/ns` leads to. One that is open, or bound to a name, keeps its namespace alive.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Once;
use escrow_vfs::{Handle, Node, Source, SuperblockOptions, Synthetic};

use crate::file::{FileOps, Io};
use crate::process::namespace::Namespace;
use crate::{Result, system};

const MAGIC: u64 = 0x6e73_6673;

/// The root of its one superblock.
static ROOT: Once<Handle> = Once::new();

struct EmptyDirectory;

impl Synthetic for EmptyDirectory {}

#[derive(Clone)]
pub struct NamespaceFile(pub Arc<dyn Namespace>);

pub fn start() -> Result<()> {
    let root =
        Node { ino: 1, kind: Kind::Directory, mode: 0, uid: 0, gid: 0, source: Arc::new(EmptyDirectory) };
    let options =
        SuperblockOptions { source_name: "nsfs".into(), type_name: "nsfs".into(), ..Default::default() };
    let root = system::vfs().new_superblock(Source::Synthetic(root, MAGIC), options)?;
    ROOT.call_once(|| root);
    Ok(())
}

impl NamespaceFile {
    /// Two are equal by device and inode number if their namespace is the same.
    pub(super) fn into_handle(self) -> Handle {
        let ino = self.0.common().ino;
        let node = Node { ino, kind: Kind::File, mode: 0o444, uid: 0, gid: 0, source: Arc::new(self) };
        node.into_handle(ROOT.get().expect("it starts before any program"))
    }

    pub(super) fn of(handle: &Handle) -> Option<&Self> {
        (&**handle.synthetic()? as &dyn Any).downcast_ref()
    }
}

impl Synthetic for NamespaceFile {
    fn label(&self) -> Option<Vec<u8>> {
        let common = self.0.common();
        Some(format!("{}:[{}]", common.kind.name(), common.ino).into())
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
