//! Copying an address space. The two share their private pages until either writes to them.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::paging::{PageTable, Space};
use escrow_sync::{OutOfMemory, PAGE_SIZE};

use super::vma::{MappedObject, SHARED};
use super::{AddressSpace, EVERYWHERE, Vma, no_memory, reclaim};
use crate::Result;

impl AddressSpace {
    pub fn fork(&self) -> Result<Arc<Self>> {
        self.copy(None).inspect(|child| child.forget_locks_of(self))
    }

    /// A copy for the process `owner` to go back to.
    pub fn checkpoint(&self, owner: u32) -> Result<Arc<Self>> {
        self.copy(Some(owner)).inspect(|checkpoint| checkpoint.keep_locks_of(self))
    }

    fn copy(&self, checkpoint_of: Option<u32>) -> Result<Arc<Self>> {
        let again = |_| {
            reclaim::make_room(self.memory.table_pages() * PAGE_SIZE);
            self.try_to_copy(checkpoint_of)
        };
        self.try_to_copy(checkpoint_of).or_else(again).map_err(no_memory)
    }

    /// Each piece is write-protected as it is copied, and faults wait for the last. So the copy is of one
    /// instant, whatever other threads do.
    fn try_to_copy(&self, checkpoint_of: Option<u32>) -> core::result::Result<Arc<Self>, OutOfMemory> {
        let mut theirs = PageTable::new()?;
        let mut own = self.exclusive();
        let (files, memory) = (self.has_shared_files.load(Relaxed), self.has_shared_memory.load(Relaxed));
        let mut left = EVERYWHERE;
        loop {
            let mut table = own.locked.table();
            let piece = table.first_piece(left.clone());
            left.start = piece.end;
            let mut share = |range| table.share_with(&mut theirs, range, true);
            // Only a fault may map a shared page, since its file must know of it.
            if files || memory {
                let mut private =
                    own.locked.overlapping(piece).filter(|(_, mapping)| mapping.tag & SHARED == 0);
                private.try_for_each(|(run, _)| share(run))?;
            } else {
                share(piece)?;
            }
            drop(table);
            if left.is_empty() {
                break;
            }
            own = own.pause();
        }
        let copy = Space::new(own.locked.tree.copy(), theirs);
        let child = Self::with(copy, self.arenas.for_child(), own.exec_layout.clone(), checkpoint_of);
        drop(own);

        child.has_shared_memory.store(memory, Relaxed);
        child.has_growsdown.store(self.has_growsdown.load(Relaxed), Relaxed);
        if files {
            child.lock_all().change_each(EVERYWHERE, |locked, run, mapping| {
                if mapping.object.as_deref().and_then(MappedObject::shared_file).is_some() {
                    locked.insert(run.clone(), Vma::of(run, &mapping));
                }
            });
        }
        Ok(child)
    }
}
