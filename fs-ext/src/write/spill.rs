//! Getting a pending commit's blocks out of memory.
//!
//! Fresh blocks go home. The others go to the log, ahead of their commit, at the positions that they will have
//! in it. Past the end of the journal they go to an *extension* of free blocks, which the journal borrows before the
//! commit. A disk with no journal has only the extension. Either kind is read back when it is needed again.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::{Page, cond_resched};

use super::PendingCommit;
use super::pending_commit::USED_TWICE;
use crate::block_view::{Changed, SPILLED};
use crate::commit_memory;
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::geometry::Geometry;
use crate::journal::Append;
use crate::map::{self, Run};
use crate::space::Goal;

/// The extension grows by this many blocks, or by a sixteenth.
pub const EXTENSION_STEP: u64 = 16;

impl PendingCommit<'_> {
    /// Makes room in memory for one more block.
    pub(super) fn spill_if_full(&mut self) -> Result<()> {
        if self.overlay.logged.len() + self.overlay.fresh.len() < self.max_blocks {
            return Ok(());
        }
        self.drop_freed();
        self.write_fresh()?;
        if self.overlay.logged.len() < commit_memory::blocks_to_spill() {
            return Ok(());
        }
        match self.spill() {
            // Memory has been reserved instead, so that a full disk can still be emptied.
            Err(Fault::Errno(Errno::ENOSPC)) if self.ext.journal.is_none() => self.max_blocks *= 2,
            outcome => outcome?,
        }
        Ok(())
    }

    pub(super) fn drop_freed(&mut self) {
        for changed in [&mut self.overlay.logged, &mut self.overlay.fresh] {
            changed.retain(|&number, _| !self.blocks.lost.contains(number));
        }
    }

    /// Writes the fresh blocks home and hands them to the cache, where no reader has a way to them yet. One that
    /// is still blank has no place for its checksum, and stays.
    pub(super) fn write_fresh(&mut self) -> Result<()> {
        let view = self.ext.view();
        for (number, mut changed) in mem::take(&mut self.overlay.fresh) {
            if set_checksum(self.geometry, number, &mut changed).is_err() {
                self.overlay.fresh.insert(number, changed);
                continue;
            }
            ensure(!view.is_logged(number), USED_TWICE)?;
            self.out.push_bytes(view.offset(number), &changed.block)?;
            view.volume.cache.insert(number, changed.block);
        }
        self.out.submit()
    }

    /// Moves the logged blocks out of memory. The log is emptied first, since nothing can move them later.
    pub(super) fn spill(&mut self) -> Result<()> {
        if !self.has_spilled {
            self.ext.checkpoint()?;
            self.has_spilled = true;
        }
        let written = self.write_logged();
        self.out.submit()?;
        written?;
        for (number, changed) in mem::take(&mut self.overlay.logged) {
            self.ext.volume.cache.insert(number | SPILLED, changed.block);
        }
        Ok(())
    }

    /// Adds the logged blocks that are in memory to the writes.
    pub(super) fn write_logged(&mut self) -> Result<Append> {
        let mut append = self.append.unwrap_or_else(|| {
            let Some(journal) = self.ext.journal.as_ref().map(|journal| journal.lock()) else {
                return Append::default();
            };
            self.overlay.spilled.runs = journal.runs.clone();
            journal.begin()
        });
        let mut logged = mem::take(&mut self.overlay.logged);
        let written = logged.iter_mut().try_for_each(|(&number, changed)| {
            set_checksum(self.geometry, number, changed)?;
            if self.overlay.spilled.get(number).is_none() {
                self.extend_log(append.next_position().into())?;
            }
            let (position, bytes) = append.add(&mut self.overlay.spilled, number, &changed.block);
            let block = map::physical(&self.overlay.spilled.runs, position.into());
            self.out.push_bytes(self.ext.view().offset(block), &bytes)
        });
        (self.overlay.logged, self.append) = (logged, Some(append));
        written.map(|()| append)
    }

    /// Makes sure that there is a block at `position`. Those of the extension are only taken in memory.
    fn extend_log(&mut self, position: u64) -> Result<()> {
        while let (logical, runs) = (map::len(&self.overlay.spilled.runs), &self.overlay.spilled.runs)
            && logical <= position
        {
            let goal = Goal { block: runs.last().map_or(0, |run| run.blocks().end), grown: 0 };
            let want = EXTENSION_STEP.max(self.extension_blocks / 16);
            if self.ext.journal.is_none()
                && self.extension_blocks + want > self.ext.space.reservations.lock().unreserved_blocks()
            {
                return Err(Errno::ENOSPC.into());
            }
            let blocks = self.ext.take_blocks(goal, want)?;
            let run = Run { logical, len: blocks.end - blocks.start, physical: blocks.start };
            run.append_to(Arc::<Vec<Run>>::make_mut(&mut self.overlay.spilled.runs));
            self.extension_blocks += run.len;
            // What a file left there could pass for a transaction.
            if self.ext.journal.is_some() {
                self.clear(blocks)?;
                self.out.submit()?;
            }
        }
        Ok(())
    }

    /// Adds zeros for `blocks` to the writes.
    pub(super) fn clear(&mut self, mut blocks: Range<u64>) -> Result<()> {
        if self.zero_page.is_none() {
            self.zero_page = Some(Page::zeroed()?);
        }
        let (view, Some(zeros)) = (self.ext.view(), &self.zero_page) else { return Ok(()) };
        blocks.try_for_each(|number| self.out.push(view.offset(number), zeros, 0..view.geometry.block_size))
    }

    /// The spilled blocks that have been freed since. They keep their places in the log, and are revoked.
    pub(super) fn spilled_then_freed(&self) -> impl Iterator<Item = u64> {
        let homes = self.overlay.spilled.iter().map(|copy| copy.home());
        homes.filter(|&home| self.blocks.lost.contains(home))
    }
}

/// Gives a block its checksum.
pub fn set_checksum(geometry: &Geometry, number: u64, Changed { block, role }: &mut Changed) -> Result<()> {
    cond_resched();
    if let Some((at, sum)) = role.checksum(geometry, number, block)? {
        Arc::make_mut(block).set_le32(at, sum);
    }
    block.trust_as(role.tag());
    Ok(())
}
