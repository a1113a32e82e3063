//! A short form for each call on mounts.

use escrow_vfs::{Handle, MountFlags, PropagationType, Result, Source, Tmpfs};

use super::Process;

impl Process<'_> {
    /// `path` need not exist. The handle keeps the superblock open, but not the mount busy.
    pub fn mount(&self, source: Source, path: &str) -> Result<Handle> {
        let root = self.system.vfs.new_superblock(source, Default::default())?;
        self.context()
            .mount(&self.namespace, &root, self.path(path), MountFlags::empty(), true)
            .map(|()| root)
    }

    pub fn mount_tmpfs(&self, path: &str) -> Result<()> {
        self.mount(Source::Memory(Tmpfs::new(1 << 20, 0o755)), path).map(drop)
    }

    pub fn bind(&self, source: &str, target: &str) -> Result<()> {
        self.context().bind_mount(&self.namespace, self.path(source), self.path(target), true)
    }

    pub fn move_mount(&self, source: &str, target: &str) -> Result<()> {
        self.context().move_mount(&self.namespace, (self.path(source), true), (self.path(target), true))
    }

    pub fn set_mount_flags(&self, path: &str, flags: MountFlags) -> Result<()> {
        self.context().set_mount_flags(&self.namespace, self.path(path), flags)
    }

    pub fn set_propagation(&self, path: &str, new: PropagationType) -> Result<()> {
        self.context().set_propagation(&self.namespace, self.path(path), new, false)
    }

    pub fn unmount(&self, path: &str) -> Result<()> {
        self.context().unmount(&self.namespace, self.path(path), true, false)
    }

    pub fn unmount_lazily(&self, path: &str) -> Result<()> {
        self.context().unmount(&self.namespace, self.path(path), true, true)
    }

    pub fn unshare(&mut self) -> Result<()> {
        let (namespace, [root]) = self.context().copy_namespace(&self.namespace, 0, [&self.root])?;
        (self.namespace, self.root) = (namespace, root);
        Ok(())
    }

    /// The paths of all mounts but the root, sorted.
    pub fn mounts(&self) -> Vec<String> {
        let mounts = self.context().mounts_below(&self.root).unwrap();
        let mut paths: Vec<_> =
            mounts.into_iter().skip(1).map(|it| String::from_utf8(it.path).unwrap()).collect();
        paths.sort();
        paths
    }
}
