//! Regions that reclaim leaves alone. There is no swap, so only mappings of files need to be told.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;

use super::region::{LOCKED, Mapping};
use super::{AddressSpace, EVERYWHERE, Layout};
use crate::Result;

impl AddressSpace {
    /// `ENOMEM` if it would split a region and there are too many.
    pub fn set_locked(&self, range: Range<u64>, is_locked: bool) -> Result<()> {
        let mut layout = self.lock_all_to_change();
        if !layout.has_room() && (layout.would_cut_at(range.start) || layout.would_cut_at(range.end)) {
            return Err(Errno::ENOMEM);
        }
        self.has_locked_regions.fetch_or(is_locked, Relaxed);
        layout.set_locked(range, is_locked);
        Ok(())
    }

    pub fn lock_future_regions(&self, locks: bool) {
        self.locks_future_regions.store(locks, Relaxed);
    }

    /// A child inherits no locks.
    pub(super) fn forget_locks_of(&self, parent: &Self) {
        if parent.has_locked_regions.load(Relaxed) {
            self.lock_all().set_locked(EVERYWHERE, false);
        }
    }

    /// A checkpoint keeps them.
    pub(super) fn keep_locks_of(&self, original: &Self) {
        self.has_locked_regions.store(original.has_locked_regions.load(Relaxed), Relaxed);
        self.lock_future_regions(original.locks_future_regions.load(Relaxed));
    }
}

impl Layout<'_> {
    fn set_locked(&mut self, range: Range<u64>, is_locked: bool) {
        self.change_each(range, |layout, run, mapping| {
            let tag = if is_locked { mapping.tag | LOCKED } else { mapping.tag & !LOCKED };
            if tag != mapping.tag && mapping.object.as_deref().is_some_and(|source| source.file().is_some()) {
                layout.set(run, &Mapping { tag, ..mapping });
            }
        });
    }
}
