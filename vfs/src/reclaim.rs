//! Giving memory back. The caller is in no call and holds no lock.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use crate::directory::Binding;
use crate::{Inode, Vfs};

impl Vfs {
    fn loaded_inodes(&self) -> impl Iterator<Item = Arc<Inode>> {
        let all: Vec<_> = self.disks().iter().flat_map(|mount| mount.loaded_inodes()).collect();
        all.into_iter().filter_map(|inode| Weak::upgrade(&inode))
    }

    /// Drops up to about `wanted` cached pages that a disk also has. Those not used since the last pass go first.
    pub fn evict_pages(&self, wanted: usize) -> usize {
        let mut freed = 0;
        for inode in self.loaded_inodes().chain(core::iter::once(()).flat_map(|()| self.loaded_inodes())) {
            if freed >= wanted {
                break;
            }
            freed += inode.content.with_committed(|content| content.evict(wanted - freed));
        }
        freed
    }

    /// Pages of committed file data in memory that a disk has, or soon will.
    pub fn cached_pages(&self) -> usize {
        let count = |inode: Arc<Inode>| inode.content.with_committed(|content| content.pages_in_memory());
        self.loaded_inodes().map(count).sum()
    }

    /// Drops the names and inodes that nothing uses and a disk also has, leaves first.
    pub fn evict_names(&self) {
        let is_unused = |inode: &Arc<Inode>| {
            Arc::strong_count(inode) == 1
                && inode.directory().is_none_or(|directory| directory.table.lock().by_position.is_empty())
        };
        for dir in self.loaded_inodes() {
            let Some(directory) = dir.directory() else { continue };
            // Positions must hold still for whoever may be listing it.
            let is_open = || dir.handles.load(SeqCst) != 0;
            self.evict(|| {
                directory.table.lock().sweep(|binding| match binding {
                    Binding::Absent => true,
                    Binding::Stored(..) => !is_open(),
                    Binding::Inode(inode) if is_unused(inode) => {
                        *binding = Binding::Stored(inode.ino, inode.kind);
                        !is_open()
                    }
                    Binding::Inode(_) | Binding::Mounted { .. } => false,
                });
            });
        }
    }
}
