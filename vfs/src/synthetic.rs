//! Nodes that the kernel makes up on each lookup, as in `/proc`. They are neither cached nor versioned.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_fs_api::{Device, Ino, Kind};
use escrow_sync::Ref;
use escrow_txn::Call;

use crate::inode::{Body, Location, OnDisk};
use crate::path::ResolvedPath;
use crate::tmpfs::blank_inode;
use crate::{Context, Handle, Inode, Listed, Result, Superblock};

/// These run inside a call, so they may not make one.
pub trait Synthetic: Any + Send + Sync {
    fn lookup(&self, _caller: &Context<'_>, _name: &[u8]) -> Result<Node> {
        Err(Errno::ENOENT)
    }

    /// An inode that the kernel keeps, so that changes to its owner and mode last. It is tried before `lookup`.
    fn lasting(&self, _caller: &Context<'_>, _name: &[u8]) -> Option<Handle> {
        None
    }

    /// Whether every lookup gives this same inode. Its mode and owner can then be changed, and a directory takes
    /// extended attributes and the next two calls.
    fn is_kept(&self) -> bool {
        false
    }

    /// Ends `call`, which has checked the permissions, by making a directory in this one.
    fn create_directory(
        &self,
        _caller: &Context<'_>,
        _call: &mut Call<'_>,
        _name: &[u8],
        _mode: u16,
    ) -> escrow_txn::Result<Handle> {
        Err(Errno::EPERM.into())
    }

    /// Ends `call` likewise by removing this one.
    fn remove_directory(&self, _call: &mut Call<'_>) -> escrow_txn::Result<()> {
        Err(Errno::EPERM.into())
    }

    fn device(&self) -> Device {
        Device::default()
    }

    /// Without `.` and `..`, in ascending positions from 2 on.
    fn list(&self, _caller: &Context<'_>) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    fn link(&self, _caller: &Context<'_>) -> Result<Link> {
        Err(Errno::EINVAL)
    }

    /// Whether it can be the source of a bind mount, though it is in no directory.
    fn can_be_bound(&self) -> bool {
        false
    }

    /// What to show in place of a path, for a node that is in no directory: `pipe:[7]`.
    fn label(&self) -> Option<Vec<u8>> {
        None
    }
}

pub enum Link {
    Path(Vec<u8>),
    /// Leads to an open file, whatever its name is by now.
    Direct(Handle),
}

#[derive(Clone)]
pub struct Node {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub source: Arc<dyn Synthetic>,
}

impl Node {
    /// An inode on the mount of `beside` that is in no directory, such as a pipe's.
    pub fn into_handle(self, beside: &Handle) -> Handle {
        let inode = self.into_inode(&beside.sb, None);
        Handle::new(ResolvedPath { mount: beside.mount().clone(), inode, dentry: None })
    }

    /// An inode that the synthetic directory `dir` is to give for `name`.
    pub fn into_handle_in(self, dir: &Handle, name: &[u8]) -> Handle {
        let inode = self.into_inode(&dir.sb, Some((dir, name)));
        Handle::new(ResolvedPath { mount: dir.mount().clone(), inode, dentry: None })
    }

    pub(crate) fn into_inode(
        self,
        sb: &Arc<Superblock>,
        found_as: Option<(&Ref<Inode>, &[u8])>,
    ) -> Ref<Inode> {
        let mut stored = blank_inode(self.kind, self.mode, self.uid, self.gid, self.source.device());
        stored.attributes.links = 1;
        let location =
            found_as.map(|(parent, name)| Location { parent: Ref::downgrade(parent), name: name.into() });
        let body =
            Body::Synthetic { source: self.source, _parent: found_as.map(|(parent, _)| parent.clone()) };
        Ref::new(Inode::new(sb.clone(), self.ino, &stored, location.unwrap_or_default(), body, OnDisk::Never))
    }
}

/// An empty directory or file that stands in for a mount point which the disk does not have.
struct Phantom;

impl Synthetic for Phantom {}

impl Inode {
    pub(crate) fn new_phantom(dir: &Ref<Self>, name: &[u8], kind: Kind) -> Ref<Self> {
        // Above any number that a disk gives, and no address either.
        static NEXT_INO: AtomicU64 = AtomicU64::new(1 << 60);
        let (ino, source) = (NEXT_INO.fetch_add(1, Relaxed), Arc::new(Phantom));
        Node { ino, kind, mode: 0o755, uid: 0, gid: 0, source }.into_inode(&dir.sb, Some((dir, name)))
    }

    pub(crate) fn is_phantom(&self) -> bool {
        self.synthetic().is_some_and(|source| (&**source as &dyn Any).is::<Phantom>())
    }
}
