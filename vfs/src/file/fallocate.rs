//! `fallocate`: giving a file blocks, and taking them away.
//!
//! A page gets its blocks as an [unwritten extent](super::unwritten), or where there are none by being written as it
//! is. Either way a later write outside a transaction needs no more.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{FileFlags, Kind};
use escrow_sync::{Ref, machine};
use escrow_txn::{Call, Target};

use super::content::END;
use super::readahead::Attempt;
use super::write_plan::{Fill, WriteRange, grow};
use super::{Content, PAGE, pages_of, size_of};
use crate::{Context, Events, Inode, Result};

/// The pages that get their blocks in one atomic step, and those after which memory is given back.
const PAGES_PER_STEP: u64 = 64;
const PAGES_PER_FLUSH: u64 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The file grows to cover the range.
    Extend,
    /// On a disk with no unwritten extents, `EOPNOTSUPP` past the page that the file ends in.
    KeepSize,
    /// The range reads as zeros, and its whole pages take no space. The size stays.
    PunchHole,
    /// The range reads as zeros, and has blocks. It and those below need unwritten extents.
    ZeroRange { keeps_size: bool },
    /// The range is taken out, and what follows moves down.
    CollapseRange,
    /// A hole is put in, and what follows moves up.
    InsertRange,
}

impl Allocation {
    /// Whether the file grows to cover the range.
    pub fn extends(self) -> bool {
        matches!(self, Self::Extend | Self::ZeroRange { keeps_size: false })
    }

    fn keeps_data(self) -> bool {
        matches!(self, Self::Extend | Self::KeepSize)
    }

    fn guards(self) -> FileFlags {
        if self.keeps_data() { FileFlags::IMMUTABLE } else { FileFlags::GUARDS }
    }
}

impl Context<'_> {
    /// For a file that is open for writing. With no unwritten extents, `ENOSPC` may leave a first part with its blocks.
    pub fn allocate(&self, inode: &Ref<Inode>, how: Allocation, offset: u64, len: u64) -> Result<()> {
        let context = self.for_data_of(inode);
        let end = offset.checked_add(len).filter(|&end| end <= inode.sb.limits.max_file_size);
        let bytes = match inode.kind {
            _ if len == 0 => return Err(Errno::EINVAL),
            Kind::File if inode.synthetic().is_none() => offset..end.ok_or(Errno::EFBIG)?,
            Kind::Directory => return Err(Errno::EISDIR),
            Kind::Fifo => return Err(Errno::ESPIPE),
            _ => return Err(Errno::ENODEV),
        };
        context.run(|call| Inode::forbid(inode, call, how.guards()))?;
        let edit = || context.run_on_data(inode, |call| context.edit_map(call, inode, &bytes, how));
        match how {
            Allocation::PunchHole if !inode.sb.fs.can_punch_holes() => Err(Errno::EOPNOTSUPP),
            Allocation::PunchHole => edit(),
            _ if !inode.has_extents() && how.keeps_data() => {
                context.give_blocks(inode, &bytes, how.extends())
            }
            _ if !inode.has_extents() => Err(Errno::EOPNOTSUPP),
            Allocation::CollapseRange => context.shift(inode, &bytes, false),
            Allocation::InsertRange => context.shift(inode, &bytes, true),
            _ => edit(),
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
        let sealed = plan.reservation_for(self, inode)?.seal(call)?;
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

    /// Punches a hole, preallocates, or both, in one step.
    fn edit_map(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        bytes: &Range<u64>,
        how: Allocation,
    ) -> Attempt<()> {
        Inode::forbid(inode, call, how.guards())?;
        let size = self.size_for(call, inode);
        // What lies past the end is zeros, so the last page can go whole.
        let (claimed, end) = match bytes.end >= size {
            true => (bytes.start.min(size)..END, bytes.end.next_multiple_of(PAGE)),
            false => (bytes.clone(), bytes.end),
        };
        let zeroed = bytes.start..if how.keeps_data() { bytes.start } else { end };
        let first = zeroed.start.next_multiple_of(PAGE).min(zeroed.end);
        let last = (zeroed.end - zeroed.end % PAGE).max(first);
        let mut plan = |edge: Range<u64>| {
            let edge = if edge.start < size { edge } else { 0..0 };
            self.plan(call, inode, |_| WriteRange {
                claimed: claimed.clone(),
                bytes: edge.clone(),
                keeps_contents: false,
            })
        };
        let (mut head, mut tail) = match (plan(zeroed.start..first)?, plan(last..zeroed.end)?) {
            (Ok(head), Ok(tail)) => (head, tail),
            (Err(miss), _) | (_, Err(miss)) => return Ok(Err(miss)),
        };
        head.require_unsealed(!how.keeps_data(), |old| if how.extends() { old.max(bytes.end) } else { old })?;
        let (pages, hole) = (pages_of(bytes), pages_of(&(first..last)));
        let lacking =
            if how == Allocation::PunchHole { 0 } else { self.count_lacking(inode, &pages, &hole)? };
        let mut reservation = head.reservation_for(self, inode)?;
        reservation.counts.unwritten_pages += lacking;
        reservation.counts.split_extents +=
            u64::from(tail.splits_extent) + u64::from(!hole.is_empty() || lacking != 0);
        let sealed = reservation.seal(call)?;
        self.carry_out(&sealed, inode, &mut head, |head, mut target| {
            head.zero_within_a_page(&mut target)?;
            tail.zero_within_a_page(&mut target)?;
            match &mut target {
                _ if hole.is_empty() => {}
                Target::InPlace { committed, .. } => committed.punch(hole),
                Target::Shadow { committed, shadow } => shadow.punch(committed, hole),
            }
            match &mut target {
                _ if lacking == 0 => {}
                Target::InPlace { committed, .. } => committed.preallocate(pages, lacking),
                Target::Shadow { shadow, .. } => shadow.unwritten.get_or_insert_default().add(pages, lacking),
            }
            if how.extends() {
                grow(target, bytes.end);
            }
            Some(())
        })?;
        self.announce(inode, Events::MODIFY);
        Ok(Ok(()))
    }

    /// How many of `pages` will have no blocks, once `hole` is punched among them.
    fn count_lacking(&self, inode: &Inode, pages: &Range<u64>, hole: &Range<u64>) -> Result<u64> {
        let (mut lacking, hole) =
            (hole.end - hole.start, if hole.is_empty() { &(pages.end..pages.end) } else { hole });
        for part in [pages.start..hole.start, hole.end..pages.end] {
            self.survey_blocks(inode, part, |run, has_blocks| {
                lacking += if has_blocks { 0 } else { run.end - run.start };
                Ok(())
            })?;
        }
        Ok(lacking)
    }
}
