//! Giving memory back. The caller is in no call and holds no lock.

use alloc::vec::Vec;

use escrow_sync::{Ref, epoch};

use crate::directory::Binding;
use crate::{Inode, Vfs};

impl Vfs {
    fn loaded_inodes(&self) -> impl Iterator<Item = Ref<Inode>> {
        let all: Vec<_> = self.disks().iter().flat_map(|mount| mount.loaded_inodes()).collect();
        all.into_iter().filter_map(|inode| inode.upgrade())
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
        let count = |inode: Ref<Inode>| inode.content.with_committed(|content| content.pages_in_memory());
        self.loaded_inodes().map(count).sum()
    }

    /// Bytes in the file systems' own caches of metadata.
    pub fn cached_metadata(&self) -> u64 {
        self.disks().iter().map(|mount| mount.store.cached_bytes()).sum()
    }

    /// Drops the names and inodes that nothing uses and a disk also has, leaves first.
    pub fn evict_names(&self) {
        self.disks().iter().for_each(|mount| mount.store.drop_cache());
        let is_unused = |inode: &Ref<Inode>| {
            Ref::strong_count(inode) == 1
                && inode.directory().is_none_or(|directory| !directory.has_entries())
        };
        for dir in self.loaded_inodes() {
            let Some(directory) = dir.directory() else { continue };
            // Positions must hold still for whoever may be listing it.
            let is_open = || dir.handles.exist();
            self.sweep(directory, |binding| match binding {
                Binding::Absent => true,
                Binding::Stored(..) => !is_open(),
                Binding::Inode(inode) if is_unused(inode) => {
                    *binding = Binding::Stored(inode.ino, inode.kind);
                    !is_open()
                }
                Binding::Inode(_) | Binding::Mounted { .. } => false,
            });
            epoch::collect();
        }
        epoch::flush();
        self.names.catch_up_everywhere();
    }
}
