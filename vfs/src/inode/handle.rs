//! A use of an inode that outlasts a call.

use alloc::sync::Arc;
use core::ops::Deref;
use core::sync::atomic::Ordering::SeqCst;

use crate::Inode;
use crate::directory::Entry;

/// An open file, a mapping or a working directory. A file with no name keeps its blocks while it has one.
///
/// The first handle is made inside the call that found the inode, so an unlink that comes between the
/// lookup and the count restarts that call.
pub struct Handle {
    inode: Arc<Inode>,
    /// The name that it was opened by.
    pub(crate) entry: Option<Arc<Entry>>,
    /// A process is running the file, which must not be written meanwhile. A clone is not.
    executes: bool,
}

impl Handle {
    pub(crate) fn new(inode: Arc<Inode>, entry: Option<Arc<Entry>>) -> Self {
        if inode.handles.fetch_add(1, SeqCst) == 0 {
            inode.mount.open_inodes.fetch_add(1, SeqCst);
        }
        Self { inode, entry, executes: false }
    }

    pub(crate) fn to_execute(inode: Arc<Inode>, entry: Option<Arc<Entry>>) -> Self {
        let mut handle = Self::new(inode, entry);
        handle.inode.executions.fetch_add(1, SeqCst);
        handle.executes = true;
        handle
    }
}

impl Deref for Handle {
    type Target = Arc<Inode>;

    fn deref(&self) -> &Arc<Inode> {
        &self.inode
    }
}

impl Clone for Handle {
    fn clone(&self) -> Self {
        Self::new(self.inode.clone(), self.entry.clone())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.executes {
            self.inode.executions.fetch_sub(1, SeqCst);
        }
        if self.inode.handles.fetch_sub(1, SeqCst) == 1 {
            self.inode.mount.open_inodes.fetch_sub(1, SeqCst);
        }
    }
}
