//! A use of a path that outlasts a call.

use core::ops::Deref;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Once, Ref};

use crate::path::ResolvedPath;
use crate::{Inode, Mount};

/// An open file, a mapping or a working directory. While it has one, a file with no name keeps its blocks, and a
/// mount is busy.
///
/// The first handle is made inside the call that found the inode, so an unlink that comes between the
/// lookup and the count restarts that call.
pub struct Handle {
    pub(crate) path: ResolvedPath,
    /// A process is running the file, which must not be written meanwhile. A clone is not.
    executes: bool,
    /// It was opened for writing, so the file must not be run meanwhile. Nor is a clone that.
    writes: bool,
    /// Its part in the inode's and the mount's [`Uses`].
    inode_use: Ref<()>,
    mount_use: Ref<()>,
}

/// A count of handles. It is that of a `Ref`, so that CPUs which open one file together share no cache line.
#[derive(Default)]
pub(crate) struct Uses(Once<Ref<()>>);

impl Uses {
    #[inline]
    pub fn add(&self) -> Ref<()> {
        self.0.call_once(Ref::default).clone()
    }

    pub fn exist(&self) -> bool {
        self.0.get().is_some_and(|count| Ref::strong_count(count) > 1)
    }
}

impl Handle {
    #[inline]
    pub(crate) fn new(path: ResolvedPath) -> Self {
        Self::with_access(path, false)
    }

    /// One that `writes` keeps its mount from turning read-only.
    #[inline]
    pub(crate) fn with_access(path: ResolvedPath, writes: bool) -> Self {
        let users = if writes { &path.mount.writers } else { &path.mount.readers };
        // As on Linux, a `memfd` can be run while it is open.
        let writes = writes && !path.mount.is_internal();
        if writes {
            path.inode.writers.fetch_add(1, SeqCst);
        }
        Self { inode_use: path.inode.handles.add(), mount_use: users.add(), path, executes: false, writes }
    }

    pub(crate) fn to_execute(path: ResolvedPath) -> Self {
        let mut handle = Self::new(path);
        handle.executions.fetch_add(1, SeqCst);
        handle.executes = true;
        handle
    }

    pub(crate) fn stop_writing(&mut self) {
        self.mount_use = self.path.mount.readers.add();
        self.leave_writers();
    }

    #[inline]
    fn leave_writers(&mut self) {
        if core::mem::take(&mut self.writes) {
            self.path.inode.writers.fetch_sub(1, SeqCst);
        }
    }

    pub fn is_writer(&self) -> bool {
        self.writes
    }

    #[inline]
    pub fn mount(&self) -> &Ref<Mount> {
        &self.path.mount
    }

    /// Whether nothing else has its inode open, mapped through another open file, or running.
    pub fn is_only_handle(&self) -> bool {
        // The inode holds one count itself.
        Ref::strong_count(&self.inode_use) == 2
    }

    /// Whether both are on one file, through one mount.
    pub fn is_same_path(&self, other: &Self) -> bool {
        self.path.is(&other.path)
    }
}

impl Deref for Handle {
    type Target = Ref<Inode>;

    #[inline]
    fn deref(&self) -> &Ref<Inode> {
        &self.path.inode
    }
}

impl Clone for Handle {
    fn clone(&self) -> Self {
        let (inode_use, mount_use) = (self.inode_use.clone(), self.mount_use.clone());
        Self { path: self.path.clone(), executes: false, writes: false, inode_use, mount_use }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.leave_writers();
        if self.executes {
            self.executions.fetch_sub(1, SeqCst);
        }
    }
}
