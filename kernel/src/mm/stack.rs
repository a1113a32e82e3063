//! VMAs that grow downwards when touched: the first thread's stack, and those made with `MAP_GROWSDOWN`.

use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;

use super::vma::{STACK, access_of};
use super::{AddressSpace, FaultError, LOWEST_ADDRESS, LockedRange, PAGE, UNLIMITED};

/// A stack stays this far from the VMA below, so that a large frame cannot jump the gap.
const GUARD_GAP: u64 = 1 << 20;
/// The first thread's stack grows by this much more than it must.
const STEP: u64 = 128 << 10;

impl AddressSpace {
    /// For a fault on a page with no VMA. `limit` bounds the size of the stack.
    #[cold]
    pub(super) fn expand_stack(&self, address: u64, limit: u64) -> Result<(), FaultError> {
        let mappings_top = self.exec_layout.lock().mappings_top;
        let mut locked = self.lock_all_to_change();
        let (above, stack) = locked.first_in(address..USER_END).ok_or(FaultError::Unmapped)?;
        if above.start == address {
            // Another thread has mapped it meanwhile.
            return Ok(());
        }
        let wanted = if above.end > mappings_top { address.saturating_sub(STEP) } else { address };
        let below = match locked.overlapping(wanted.saturating_sub(GUARD_GAP)..address).last() {
            Some((run, vma)) if vma.tag & STACK != 0 || access_of(vma.tag) == Access::default() => run.end,
            Some((run, _)) => run.end + GUARD_GAP,
            None => LOWEST_ADDRESS,
        };
        let floor = below.max(above.end.saturating_sub(limit)).next_multiple_of(PAGE);
        if stack.tag & STACK == 0 || address < floor || locked.require_room(0, UNLIMITED).is_err() {
            return Err(FaultError::Unmapped);
        }
        locked.set(wanted.max(floor)..above.start, &stack);
        Ok(())
    }

    /// If a VMA that ended at `end` would be in the guard gap of a `MAP_GROWSDOWN` one, where that gap starts.
    #[inline]
    pub(super) fn guard_gap_at(&self, end: u64) -> Option<u64> {
        let near = || self.lock(end..USER_END.min(end + GUARD_GAP));
        self.has_growsdown.load(Relaxed).then(|| near().guard_gap_at(end))?
    }
}

impl LockedRange<'_> {
    pub fn guard_gap_at(&self, end: u64) -> Option<u64> {
        let (above, _) =
            self.first_in(end..USER_END.min(end + GUARD_GAP)).filter(|(_, vma)| vma.tag & STACK != 0)?;
        Some(above.start.saturating_sub(GUARD_GAP))
    }
}
