//! Taking a range out of a file, or putting a hole in, so that all after it moves.
//!
//! The data is copied, in the caller's transaction or else in a new one, so the move takes effect at one instant.
//! Holes stay holes, and preallocated pages stay preallocated.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_fs_api::ChangeCounts;
use escrow_sync::{Ref, cond_resched, memory};
use escrow_txn::{Abort, Budget, Turn};

use super::content::END;
use super::write_plan::WriteRange;
use super::{Allocation, At, Incoming, PAGE, pages_of};
use crate::{Context, Inode, Result, VfsTransaction};

const BYTES_PER_COPY: u64 = 64 * PAGE;

/// The end of a file, and where it goes.
struct Move {
    from: Range<u64>,
    to: u64,
    /// The parts of `from` that hold data, and those that have blocks.
    data: Vec<Range<u64>>,
    allocated: Vec<Range<u64>>,
}

impl Move {
    fn target_of(&self, offset: u64) -> u64 {
        offset - self.from.start + self.to
    }
}

fn append(runs: &mut Vec<Range<u64>>, run: Range<u64>) -> Result<()> {
    match runs.last_mut() {
        Some(last) if last.end == run.start => last.end = run.end,
        _ => {
            memory::require(2 * size_of_val(&runs[..])).map_err(|_| Errno::ENOMEM)?;
            runs.push(run);
        }
    }
    Ok(())
}

impl Context<'_> {
    pub(super) fn shift(&self, inode: &Ref<Inode>, bytes: &Range<u64>, inserts: bool) -> Result<()> {
        if !(bytes.start | bytes.end).is_multiple_of(inode.sb.statistics().block_size) {
            return Err(Errno::EINVAL);
        }
        if let Some(vfs_tx) = self.changes() {
            let planned = self.plan_move(inode, bytes, inserts)?;
            // Half a move must not be committed.
            let give_up =
                |_: &Errno| _ = vfs_tx.transaction.abort(Abort::new(Cause::DiskFailed, self.party.pid));
            return self.carry_out_move(inode, &planned, bytes.start).inspect_err(give_up);
        }
        let outer = self.vfs_tx.map(|vfs_tx| &*vfs_tx.transaction);
        let mut contender = outer.map_or_else(|| Turn::first(self.party).contender, |outer| outer.contender);
        loop {
            let transaction = self.vfs.domain.begin_beside(outer, contender, Budget::new(usize::MAX));
            let vfs_tx = VfsTransaction::new(transaction, false);
            let inside = Context { vfs_tx: Some(&vfs_tx), live: false, ..*self };
            let moved = inside
                .plan_move(inode, bytes, inserts)
                .and_then(|it| inside.carry_out_move(inode, &it, bytes.start));
            let Err(errno) = moved.and_then(|()| self.vfs.commit(&vfs_tx)) else { return Ok(()) };
            vfs_tx.transaction.abort(Abort::new(Cause::Requested, self.party.pid));
            self.vfs.roll_back(&vfs_tx);
            let retry = vfs_tx.transaction.retry().filter(|_| errno == Errno::ECANCELED).ok_or(errno)?;
            contender = self.vfs.domain.await_turn(&retry, self.party)?.contender;
        }
    }

    /// Claims all that the move will change, and finds whether there is room for it. It changes nothing.
    fn plan_move(&self, inode: &Ref<Inode>, bytes: &Range<u64>, inserts: bool) -> Result<Move> {
        let claimed = |size: u64| WriteRange {
            claimed: bytes.start.min(size)..END,
            bytes: 0..0,
            keeps_contents: false,
        };
        self.run_on_data(inode, |call| match self.plan(call, inode, claimed)? {
            Ok(plan) => plan.reservation_for(self, inode)?.seal(call).map(|_| Ok(())),
            Err(miss) => Ok(Err(miss)),
        })?;
        let (size, (start, to)) =
            (self.size_now(inode), if inserts { (bytes.start, bytes.end) } else { (bytes.end, bytes.start) });
        if start >= size {
            return Err(Errno::EINVAL);
        } else if size - start > inode.sb.limits.max_file_size - to {
            return Err(Errno::EFBIG);
        }
        let (mut planned, mut next) =
            (Move { from: start..size, to, data: Vec::new(), allocated: Vec::new() }, start);
        let seek = |from, wants_hole| match self
            .run(|call| self.seek_in_data(call, inode, from..size, wants_hole))
        {
            Err(Errno::ENXIO) => Ok(size),
            outcome => outcome,
        };
        while next < size {
            let first = seek(next, false)?;
            next = if first < size { seek(first, true)? } else { break };
            append(&mut planned.data, first..next)?;
            cond_resched();
        }
        self.survey_blocks(inode, pages_of(&planned.from), |pages, has_blocks| {
            let run = start.max(pages.start * PAGE)..size.min(pages.end * PAGE);
            if has_blocks { append(&mut planned.allocated, run) } else { Ok(()) }
        })?;
        let pages_in =
            |runs: &[Range<u64>]| runs.iter().map(|run| (run.end - run.start) / PAGE + 2).sum::<u64>();
        let pages = pages_in(&planned.data);
        let unwritten_pages = pages_in(&planned.allocated).saturating_sub(pages);
        let counts = ChangeCounts { pages, unwritten_pages, ..ChangeCounts::default() };
        self.run(|_| Ok(inode.sb.reserve(counts).map(|()| inode.sb.release(counts))?))?;
        Ok(planned)
    }

    /// Nothing before `first` changes.
    fn carry_out_move(&self, inode: &Ref<Inode>, planned: &Move, first: u64) -> Result<()> {
        let Move { from, to, data, allocated } = planned;
        let pieces = data.iter().flat_map(|run| {
            let starts = (0..(run.end - run.start).div_ceil(BYTES_PER_COPY))
                .map(|step| run.start + step * BYTES_PER_COPY);
            starts.map(|start| start..run.end.min(start + BYTES_PER_COPY))
        });
        let copy = |piece: Range<u64>| self.copy_within(inode, planned.target_of(piece.start), piece);
        // Each piece is read before another lands on it.
        if *to > from.start {
            pieces.rev().try_for_each(copy)
        } else {
            pieces.into_iter().try_for_each(copy)
        }?;

        let change = |how, bytes: Range<u64>| match bytes.is_empty() {
            true => Ok(()),
            false => self.allocate(inode, how, bytes.start, bytes.end - bytes.start),
        };
        let target_of = |run: &Range<u64>| planned.target_of(run.start)..planned.target_of(run.end);
        let (size, mut gap) = (planned.target_of(from.end), first);
        self.set_size(inode, size)?;
        for run in data.iter().map(target_of).chain(core::iter::once(size..size)) {
            change(Allocation::PunchHole, gap..run.start)?;
            gap = run.end;
        }
        allocated.iter().try_for_each(|run| change(Allocation::KeepSize, target_of(run)))
    }

    fn copy_within(&self, inode: &Ref<Inode>, to: u64, from: Range<u64>) -> Result<()> {
        cond_resched();
        if let Some(vfs_tx) = self.changes().filter(|_| !memory::is_plentiful()) {
            self.vfs.stage(vfs_tx)?;
        }
        let read = self.read(inode, At::Offset(from.start), (from.end - from.start) as usize)?;
        let data = self.with_reclaim(|| Incoming::copy_of(&read).map_err(|_| Errno::ENOMEM))?;
        let is_whole = self.write(inode, At::Offset(to), false, &data)? == data.len();
        if is_whole { Ok(()) } else { Err(Errno::ENOMEM) }
    }
}
