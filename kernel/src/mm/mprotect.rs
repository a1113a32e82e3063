//! Changing what a program may do with its pages.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_sync::cond_resched;

use super::vma::{Mapping, with_access};
use super::{AddressSpace, LockedRange, UNLIMITED};
use crate::Result;

impl AddressSpace {
    /// All of `range` is checked first. Other threads may then see a large one change from its start onwards.
    pub fn protect(&self, mut range: Range<u64>, access: Access) -> Result<()> {
        let mut is_checked = false;
        loop {
            let mut locked = self.lock_with_room(range.clone(), 0, UNLIMITED)?;
            let piece = locked.table().first_piece(range.clone());
            locked.require_allowed(if is_checked { piece.clone() } else { range.clone() }, access)?;
            locked.change_each(piece.clone(), |locked, run, mapping| {
                locked.set(run, &Mapping { tag: with_access(mapping.tag, access), ..mapping });
            });
            (range.start, is_checked) = (piece.end, true);
            let read = access.read || access.write;
            locked.table().protect(piece, |old| Access { read, write: old.write && access.write, ..access });
            if range.is_empty() {
                return Ok(());
            }
            drop(locked);
            cond_resched();
        }
    }
}

impl LockedRange<'_> {
    #[inline]
    fn require_allowed(&self, range: Range<u64>, access: Access) -> Result<()> {
        self.require_covered(range.clone())?;
        let exceeds = |allowed: Access| access.write && !allowed.write || access.execute && !allowed.execute;
        let mut objects = self.overlapping(range).filter_map(|(_, mapping)| mapping.object);
        if objects.any(|object| exceeds(object.allowed)) { Err(Errno::EACCES) } else { Ok(()) }
    }
}
