//! Making a durable commit visible to readers, and checkpointing.
//!
//! Readers are kept out only while maps are swapped and the cache is brought up to date. That takes a time
//! which the size of the commit buffer bounds, and no request to the disk.

use alloc::vec::Vec;
use core::mem;
use core::sync::atomic::Ordering::Relaxed;

use super::PendingCommit;
use crate::Ext;
use crate::block_view::{Role, SPILLED};
use crate::buffer_cache::Buffer;
use crate::error::Result;
use crate::format::groups::Resource;

impl PendingCommit<'_> {
    /// Makes it the committed state.
    pub(super) fn make_visible(&mut self) {
        let (volume, mut copies) = (&self.ext.volume, mem::take(&mut self.overlay.spilled));
        if self.has_spilled {
            for mut blocks in self.blocks.lost.iter() {
                while let Some(home) = { copies.within(blocks.clone()).next().map(|copy| copy.home()) } {
                    copies.remove(home);
                    blocks.start = home + 1;
                }
            }
        }
        if self.has_spilled && self.ext.journal.is_none() {
            copies
                .held
                .extend(self.overlay.logged.iter().map(|(&home, changed)| (home, changed.block.clone())));
        }
        let _published = self.ext.published.write();
        if self.has_spilled || self.cleared.count() != 0 {
            volume
                .cache
                .retain(|key| key & SPILLED == 0 && !self.cleared.contains(key) && !copies.contains(key));
        }
        for (number, changed) in mem::take(&mut self.overlay.logged) {
            volume.cache.insert(number, changed.block);
        }
        if self.ext.journal.is_none() || volume.logged.lock().is_empty() {
            mem::swap(&mut *volume.logged.lock(), &mut copies);
        } else {
            self.revoked.iter().for_each(|&home| volume.logged.lock().remove(home));
            copies.within(0..u64::MAX).for_each(|copy| volume.logged.lock().insert(copy));
        }
        self.ext.space.note_commit();
    }

    /// Lets others have what the commit freed, once it is published.
    pub(super) fn release(self) {
        let (space, (free_blocks, free_inodes)) = (&self.ext.space, self.free_counts());
        for (resource, delta) in [(Resource::Blocks, &self.blocks), (Resource::Inodes, &self.inodes)] {
            space.mark_committed(resource, &delta.gained, &delta.lost);
        }
        let mut reservations = space.reservations.lock();
        (reservations.free_blocks, reservations.free_inodes) = (free_blocks, free_inodes);
        reservations.reserved_inodes =
            reservations.reserved_inodes.saturating_sub(self.inodes.gained.count());
        reservations.bounds += self.bounds;
    }

    /// With no journal, blocks are changed where they are. Their old contents are held for readers meanwhile.
    pub(super) fn overwrite_homes(&self) -> Result<()> {
        let view = self.ext.view();
        for (&number, changed) in &self.overlay.logged {
            let old = match changed.role {
                Role::Plain => Buffer::new(view.data_block(number)?),
                _ => view.unchecked_block(number, 0..0)?,
            };
            view.volume.cache.insert(number, old.clone());
            view.volume.logged.lock().held.insert(number, old);
        }
        // Those who began earlier may be reading the homes.
        drop(self.ext.published.write());
        let mut batch = view.disk().writes();
        for (&number, changed) in &self.overlay.logged {
            batch.push_bytes(view.offset(number), &changed.block)?;
        }
        batch.submit()
    }

    /// The blocks of earlier transactions in the log that it frees. A replay must not write them, since they may
    /// hold a file's data by then.
    pub(super) fn to_revoke(&self) -> Vec<u64> {
        let (logged, mut homes) = (&self.ext.volume.logged, Vec::new());
        if !logged.lock().is_empty() {
            for blocks in self.blocks.lost.iter() {
                homes.extend(logged.lock().within(blocks).map(|copy| copy.home()));
            }
        }
        homes
    }
}

impl Ext {
    /// Writes the logged blocks home, and empties the log. The caller is the writer.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let (view, mut journal) = (self.view(), self.journal.as_ref().map(|journal| journal.lock()));
        if journal.as_ref().map_or_else(|| self.volume.logged.lock().is_empty(), |journal| journal.is_empty())
        {
            return Ok(());
        }
        self.broken.store(true, Relaxed);
        view.write_home()?;
        // No reader may be left in the log when it is written again.
        let published = self.published.write();
        let copies = mem::take(&mut *self.volume.logged.lock());
        drop((published, copies));
        journal.as_mut().map_or(Ok(()), |journal| journal.clear(view.disk()))?;
        self.broken.store(false, Relaxed);
        Ok(())
    }
}
