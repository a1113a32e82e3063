//! A use of an inode that outlasts a call.

use core::ops::Deref;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Once, Ref};

use crate::Inode;
use crate::directory::Dentry;

/// An open file, a mapping or a working directory. A file with no name keeps its blocks while it has one.
///
/// The first handle is made inside the call that found the inode, so an unlink that comes between the
/// lookup and the count restarts that call.
pub struct Handle {
    inode: Ref<Inode>,
    /// The name that it was opened by.
    pub(crate) dentry: Option<Ref<Dentry>>,
    /// A process is running the file, which must not be written meanwhile. A clone is not.
    executes: bool,
    /// Its part in the inode's and the mount's [`Uses`].
    _uses: [Ref<()>; 2],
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
    pub(crate) fn new(inode: Ref<Inode>, dentry: Option<Ref<Dentry>>) -> Self {
        Self { _uses: [inode.handles.add(), inode.sb.handles.add()], inode, dentry, executes: false }
    }

    pub(crate) fn to_execute(inode: Ref<Inode>, dentry: Option<Ref<Dentry>>) -> Self {
        let mut handle = Self::new(inode, dentry);
        handle.inode.executions.fetch_add(1, SeqCst);
        handle.executes = true;
        handle
    }
}

impl Deref for Handle {
    type Target = Ref<Inode>;

    fn deref(&self) -> &Ref<Inode> {
        &self.inode
    }
}

impl Clone for Handle {
    fn clone(&self) -> Self {
        Self::new(self.inode.clone(), self.dentry.clone())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.executes {
            self.inode.executions.fetch_sub(1, SeqCst);
        }
    }
}
