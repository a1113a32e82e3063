//! `fallocate`: giving a file blocks, and taking them away.
//!
//! A page gets its blocks by being written as it is, so a later write outside a transaction needs no more.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::{Ref, machine};
use escrow_txn::{Call, Target};

use super::content::END;
use super::readahead::Attempt;
use super::write_plan::{Fill, WriteRange, grow};
use super::{Content, PAGE, pages_of, size_of};
use crate::reservation::MetadataReservation;
use crate::{Context, Events, Inode, Result};

/// The pages that get their blocks in one atomic step, and those after which memory is given back.
const PAGES_PER_STEP: u64 = 64;
const PAGES_PER_FLUSH: u64 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The file grows to cover the range.
    Extend,
    /// On a disk, `EOPNOTSUPP` past the page that the file ends in.
    KeepSize,
    /// The range reads as zeros, and its whole pages take no space. The size stays.
    PunchHole,
}

impl Context<'_> {
    /// For a file that is open for writing. After `ENOSPC` a first part of the range may have its blocks.
    pub fn allocate(&self, inode: &Ref<Inode>, how: Allocation, offset: u64, len: u64) -> Result<()> {
        let context = self.for_data_of(inode);
        let end = offset.checked_add(len).filter(|&end| end <= inode.sb.limits.max_file_size);
        let bytes = match inode.kind {
            _ if len == 0 => return Err(Errno::EINVAL),
            _ if inode.immutable || inode.append_only && how == Allocation::PunchHole => {
                return Err(Errno::EPERM);
            }
            Kind::File if inode.synthetic().is_none() => offset..end.ok_or(Errno::EFBIG)?,
            Kind::Directory => return Err(Errno::EISDIR),
            Kind::Fifo => return Err(Errno::ESPIPE),
            _ => return Err(Errno::ENODEV),
        };
        match how {
            Allocation::PunchHole if !inode.sb.fs.can_punch_holes() => Err(Errno::EOPNOTSUPP),
            Allocation::PunchHole => context.run_on_data(inode, |call| context.punch(call, inode, &bytes)),
            _ => context.give_blocks(inode, &bytes, how == Allocation::Extend),
        }
    }

    fn give_blocks(&self, inode: &Ref<Inode>, bytes: &Range<u64>, extends: bool) -> Result<()> {
        let size = self.size_now(inode);
        let (pages, statistics) = (pages_of(bytes), inode.sb.statistics_for(self.view()));
        if !extends && !inode.sb.is_volatile() && pages.end > size.div_ceil(PAGE) {
            return Err(Errno::EOPNOTSUPP);
        }
        if (bytes.end - bytes.start) / statistics.block_size > statistics.blocks {
            return Err(Errno::ENOSPC);
        }
        for first in pages.clone().step_by(PAGES_PER_STEP as usize) {
            if first > pages.start && (first - pages.start).is_multiple_of(PAGES_PER_FLUSH) {
                self.flush(inode)?;
            }
            let step = bytes.start.max(first * PAGE)..bytes.end.min((first + PAGES_PER_STEP) * PAGE);
            self.run_on_data(inode, |call| self.rewrite(call, inode, &step, extends))?;
            escrow_sync::cond_resched();
        }
        Ok(())
    }

    fn flush(&self, inode: &Inode) -> Result<()> {
        match self.changes() {
            _ if machine::get().interrupted() => return Err(Errno::RESTART),
            _ if inode.sb.is_volatile() => return Ok(()),
            Some(vfs_tx) => _ = self.vfs.stage(vfs_tx)?,
            None => self.vfs.sync_file_system(&inode.sb),
        }
        inode.content.view(None, |content, _| content.set_recently_used(false));
        inode.evict_pages(usize::MAX);
        Ok(())
    }

    fn rewrite(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        bytes: &Range<u64>,
        extends: bool,
    ) -> Attempt<()> {
        let (size, mut is_needed) = (self.size_for(call, inode), false);
        for index in pages_of(bytes) {
            is_needed = is_needed || !self.has_blocks(inode, index)?;
        }
        let past_the_end = bytes.end > size;
        let extent = |_| {
            let end = if extends || inode.sb.is_volatile() {
                bytes.end
            } else {
                bytes.end.min(size.next_multiple_of(PAGE))
            };
            let claimed = if past_the_end { bytes.start.min(size)..END } else { bytes.clone() };
            let rewritten = bytes.start..if is_needed { end.max(bytes.start) } else { bytes.start };
            WriteRange { claimed, bytes: rewritten, keeps_contents: true }
        };
        let mut plan = match self.plan(call, inode, extent)? {
            Ok(plan) => plan,
            Err(miss) => return Ok(Err(miss)),
        };
        plan.require_unsealed(false, |old| old.max(bytes.end))?;
        let sealed = MetadataReservation::for_inode(self, inode)?.seal(call)?;
        let is_whole = self.carry_out(&sealed, inode, &mut plan, |plan, mut target| {
            let reached = plan.overwrite(&mut target, Fill::Same);
            let is_whole = reached == plan.bytes.end;
            if extends && (is_whole || reached > bytes.start) {
                grow(target, if is_whole { bytes.end } else { reached });
            }
            Some(is_whole)
        })?;
        self.announce(inode, Events::MODIFY);
        if is_whole { Ok(Ok(())) } else { Err(Errno::ENOMEM.into()) }
    }

    /// The size at this moment, with no promise that it holds.
    pub(super) fn size_now(&self, inode: &Inode) -> u64 {
        inode.content.view(self.changes().map(|vfs_tx| &*vfs_tx.transaction), size_of)
    }

    /// The size, with no mark: the claim that follows covers as much as depends on it.
    fn size_for(&self, call: &mut Call<'_>, inode: &Ref<Inode>) -> u64 {
        call.peek(inode, |content: &Content, shadow| size_of(content, shadow))
    }

    fn has_blocks(&self, inode: &Inode, index: u64) -> Result<bool> {
        let transaction = self.changes().map(|vfs_tx| &*vfs_tx.transaction);
        let known = inode.content.with_shadow(transaction, |content, shadow| match shadow {
            Some((shadow, _)) if shadow.pages.is_reserved(index) => Some(true),
            Some((shadow, _)) if shadow.hides(index) => Some(false),
            _ if content.cached.is_reserved(index) => Some(true),
            _ => (!content.is_stored(index)).then_some(false),
        });
        known.map_or_else(|| inode.sb.fs.is_allocated(inode.ino, index), Ok)
    }

    fn punch(&self, call: &mut Call<'_>, inode: &Ref<Inode>, bytes: &Range<u64>) -> Attempt<()> {
        let size = self.size_for(call, inode);
        // What lies past the end is zeros, so the last page can go whole.
        let (claimed, end) = match bytes.end >= size {
            true => (bytes.start.min(size)..END, bytes.end.next_multiple_of(PAGE)),
            false => (bytes.clone(), bytes.end),
        };
        let first = bytes.start.next_multiple_of(PAGE).min(end);
        let last = (end - end % PAGE).max(first);
        let mut plan = |edge: Range<u64>| {
            let edge = if edge.start < size { edge } else { 0..0 };
            self.plan(call, inode, |_| WriteRange {
                claimed: claimed.clone(),
                bytes: edge.clone(),
                keeps_contents: false,
            })
        };
        let (mut head, mut tail) = match (plan(bytes.start..first)?, plan(last..end)?) {
            (Ok(head), Ok(tail)) => (head, tail),
            (Err(miss), _) | (_, Err(miss)) => return Ok(Err(miss)),
        };
        head.require_unsealed(true, |old| old)?;
        let mut reservation = MetadataReservation::for_inode(self, inode)?;
        // The map may have to split an extent.
        reservation.counts.pages += u64::from(first < last);
        let sealed = reservation.seal(call)?;
        self.carry_out(&sealed, inode, &mut head, |head, mut target| {
            head.zero_within_a_page(&mut target)?;
            tail.zero_within_a_page(&mut target)?;
            match target {
                _ if first == last => {}
                Target::InPlace { committed, .. } => committed.punch(first / PAGE..last / PAGE),
                Target::Shadow { committed, shadow } => shadow.punch(committed, first / PAGE..last / PAGE),
            }
            Some(())
        })?;
        self.announce(inode, Events::MODIFY);
        Ok(Ok(()))
    }
}
