//! VMAs that reclaim leaves alone. There is no swap, so only mappings of files need to be told.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;

use super::vma::{LOCKED, Mapping};
use super::{AddressSpace, EVERYWHERE, LockedRange};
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

    /// A child inherits no locks.
    pub(super) fn forget_locks_of(&self, parent: &Self) {
        if parent.has_locked_vmas.load(Relaxed) {
            self.lock_all().set_locked(EVERYWHERE, false);
        }
    }

    /// A checkpoint keeps them.
    pub(super) fn keep_locks_of(&self, original: &Self) {
        self.has_locked_vmas.store(original.has_locked_vmas.load(Relaxed), Relaxed);
        self.lock_future_vmas(original.locks_future_vmas.load(Relaxed));
    }
}

impl LockedRange<'_> {
    fn set_locked(&mut self, range: Range<u64>, is_locked: bool) {
        self.change_each(range, |locked, run, mapping| {
            let tag = if is_locked { mapping.tag | LOCKED } else { mapping.tag & !LOCKED };
            if tag != mapping.tag && mapping.object.as_deref().is_some_and(|object| object.file().is_some()) {
                locked.set(run, &Mapping { tag, ..mapping });
            }
        });
    }
}
