//! Locking VMAs, and bringing their pages in.
//!
//! There is no swap, so a page stays from its first touch unless it is a file's. Locking is therefore touching,
//! and telling reclaim to pass the VMA by.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;

use super::vma::{LOCKED, Mapping};
use super::{AddressSpace, Current, EVERYWHERE, FaultError, FaultKind, LockedRange, PAGE, reclaim};
use crate::Result;

impl AddressSpace {
    /// `ENOMEM` if it would split a VMA and there are too many.
    pub fn set_locked(&self, range: Range<u64>, is_locked: bool) -> Result<()> {
        let mut locked = self.lock_all_to_change();
        if !locked.has_room() && (locked.would_cut_at(range.start) || locked.would_cut_at(range.end)) {
            return Err(Errno::ENOMEM);
        }
        self.has_locked_vmas.fetch_or(is_locked, Relaxed);
        locked.set_locked(range, is_locked);
        Ok(())
    }

    pub fn lock_future_vmas(&self, locks: bool) {
        self.locks_future_vmas.store(locks, Relaxed);
    }

    #[inline]
    pub fn locks_future_vmas(&self) -> bool {
        self.locks_future_vmas.load(Relaxed)
    }

    pub fn locked_bytes_outside(&self, range: Range<u64>) -> u64 {
        let all = self.lock_all();
        let outside = all.overlapping(0..range.start).chain(all.overlapping(range.end..EVERYWHERE.end));
        outside.filter(|(_, mapping)| mapping.tag & LOCKED != 0).map(|(run, _)| run.end - run.start).sum()
    }

    /// A child inherits no locks.
    pub(super) fn forget_locks_of(&self, parent: &Self) {
        if parent.has_locked_vmas.load(Relaxed) {
            self.lock_all().set_locked(EVERYWHERE, false);
        }
    }

    /// A checkpoint keeps them.
    pub(super) fn keep_locks_of(&self, original: &Self) {
        self.has_locked_vmas.store(original.has_locked_vmas.load(Relaxed), Relaxed);
        self.lock_future_vmas(original.locks_future_vmas());
    }
}

impl LockedRange<'_> {
    fn set_locked(&mut self, range: Range<u64>, is_locked: bool) {
        self.change_each(range, |locked, run, mapping| {
            let tag = if is_locked { mapping.tag | LOCKED } else { mapping.tag & !LOCKED };
            if tag != mapping.tag {
                locked.set(run, &Mapping { tag, ..mapping });
            }
        });
    }
}

impl dyn Current + '_ {
    /// Touches the pages of `range` that the program could, having locked it if it `locks`.
    pub fn populate(&self, range: Range<u64>, locks: bool) -> Result<()> {
        let next = |start| self.address_space().first_vma_in(start..range.end);
        let vmas = core::iter::successors(next(range.start), |(_, vma)| next(vma.end));
        let vmas = vmas.filter(|(_, vma)| vma.access.read || vma.access.write);
        let parts = vmas.map(|(start, vma)| {
            // Writing would make a shared page dirty, and reading would leave a private one to be copied later.
            let kind = if vma.access.write && !vma.is_shared() { FaultKind::Write } else { FaultKind::Read };
            (start..vma.end, kind)
        });
        if !reclaim::could_ever_supply(
            parts.clone().map(|(part, _)| part.end.saturating_sub(part.start)).sum(),
        ) {
            return Err(Errno::ENOMEM);
        }
        if locks {
            self.address_space().set_locked(range.clone(), true)?;
        }
        for (address, kind) in
            parts.flat_map(|(part, kind)| part.step_by(PAGE as usize).map(move |page| (page, kind)))
        {
            escrow_sync::cond_resched();
            match self.fault(address, kind) {
                Err(FaultError::OutOfMemory | FaultError::File(Errno::ENOMEM)) => return Err(Errno::EAGAIN),
                Err(FaultError::File(errno @ (Errno::RESTART | Errno::ECANCELED))) => return Err(errno),
                _ if self.is_dying() => return Err(Errno::RESTART),
                // Past the end of a file there is no page to keep.
                _ => {}
            }
        }
        Ok(())
    }
}
