//! Adding and removing VMAs: `mmap`, `munmap`, `brk` and `MADV_DONTNEED`.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;
use escrow_sync::cond_resched;
use escrow_txn::Transaction;

use super::vma::MappedObject;
use super::{AddressSpace, Backing, EVERYWHERE, LOWEST_ADDRESS, LockedRange, PAGE, UNLIMITED, Vma, reclaim};
use crate::Result;

#[derive(Clone, Copy)]
pub enum Placement {
    /// At the hint if that is free, and otherwise anywhere.
    Near(u64),
    Below(u64),
    /// In place of whatever is there.
    Over(u64),
    Exactly(u64),
}

/// The range that a program asks for by its address.
pub(super) fn fixed(start: u64, len: u64) -> Result<Range<u64>> {
    let end = start.checked_add(len).filter(|&end| end <= USER_END).ok_or(Errno::ENOMEM)?;
    if start < LOWEST_ADDRESS { Err(Errno::EPERM) } else { Ok(start..end) }
}

impl AddressSpace {
    /// Gives the start of the new VMA. `limit` bounds the size of the whole space.
    pub fn map(&self, mut placement: Placement, len: u64, mut vma: Vma, limit: u64) -> Result<u64> {
        vma.is_locked |= self.locks_future_vmas();
        loop {
            let start = match placement {
                Placement::Over(start) | Placement::Exactly(start) => start,
                Placement::Near(hint) if fixed(hint, len).is_ok() => hint,
                Placement::Near(_) => self.lock(0..0).gap_anywhere(len)?,
                Placement::Below(top) => self.lock(0..0).gap_below(top, len)?,
            };
            let range = fixed(start, len)?;
            if let Placement::Near(_) | Placement::Below(_) = placement
                && let Some(gap) = self.guard_gap_at(range.end)
            {
                placement = Placement::Below(gap);
                continue;
            }
            let mut locked = self.lock_with_room(range.clone(), len, limit)?;
            match placement {
                _ if matches!(placement, Placement::Over(_)) || locked.is_free(range.clone()) => {
                    locked.insert(range, vma);
                    return Ok(start);
                }
                Placement::Exactly(_) => return Err(Errno::EEXIST),
                // The hint is taken, or another thread was first at the gap.
                Placement::Near(_) => placement = Placement::Near(0),
                _ => {}
            }
        }
    }

    pub fn unmap(&self, range: Range<u64>) -> Result<()> {
        let mut locked = self.lock_to_change(range.clone());
        if !locked.has_room() {
            drop(locked);
            locked = self.lock_all_to_change();
            // Removing whole VMAs takes no room, so it is always allowed.
            if locked.would_cut_at(range.start) || locked.would_cut_at(range.end) {
                locked.require_room(0, UNLIMITED)?;
            }
        }
        locked.remove(range);
        Ok(())
    }

    /// Removes the mappings of files that an aborted transaction made, and from older ones the pages that may
    /// show its writes.
    pub fn unmap_files_of(&self, transaction: &Transaction) {
        let mut left = EVERYWHERE;
        loop {
            let mut locked = self.lock_all_to_change();
            let Some((run, mapping)) = locked.first_in(left.clone()) else { return };
            left.start = run.end;
            match mapping.object.as_deref() {
                Some(object) if object.made_in.is_some_and(|id| transaction.owns(id)) => locked.remove(run),
                Some(MappedObject { backing: Backing::PrivateFile(_), .. }) => {
                    let piece = locked.table().first_piece(run);
                    left.start = piece.end;
                    locked.table().drop_reclaimable(piece);
                }
                _ => {}
            }
            drop(locked);
            cond_resched();
        }
    }

    /// Drops the pages of `range`, so that it reads as it did when it was first mapped.
    pub fn discard(&self, range: Range<u64>) -> Result<()> {
        let mut locked = self.lock_to_change(range.clone());
        locked.unmap(range.clone());
        locked.require_covered(range)
    }

    /// Moves the program break if it can, and gives where it is.
    pub fn brk(&self, wanted: u64, limit: u64) -> u64 {
        let mut exec_layout = self.exec_layout_to_change();
        let Range { start, end } = exec_layout.heap;
        if !(start..USER_END - PAGE).contains(&wanted) {
            return end;
        }
        let (old, new) = (end.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
        let locked = if new > old {
            let Ok(mut locked) = self.lock_with_room(old..new + PAGE, new - old, limit) else { return end };
            if !reclaim::may_promise(new - old) || !locked.is_free(old..new + PAGE) {
                return end;
            }
            let heap = Vma::new(Backing::Zeros, Vma::READ_WRITE);
            locked.insert(old..new, Vma { is_locked: self.locks_future_vmas(), ..heap });
            locked
        } else {
            let mut locked = self.lock(new..old);
            locked.remove(new..old);
            locked
        };
        exec_layout.heap.end = wanted;
        // In this order, since dropping what was removed may sleep.
        drop((exec_layout, locked));
        wanted
    }
}

impl LockedRange<'_> {
    /// Whether one VMA has the pages on both sides of `address`.
    pub fn would_cut_at(&self, address: u64) -> bool {
        let below = address.checked_sub(PAGE).and_then(|below| self.mapping_at(below));
        below.is_some() && below == self.mapping_at(address)
    }
}
