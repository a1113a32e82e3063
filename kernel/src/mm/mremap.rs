//! Resizing and moving a VMA.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;

use super::mmap::fixed;
use super::mmap_lock::Exclusive;
use super::{AddressSpace, Backing, Vma};
use crate::Result;

#[derive(Clone, Copy)]
pub enum Remap {
    InPlace,
    Anywhere,
    To(u64),
}

impl AddressSpace {
    /// Resizes `old`, which lies in one VMA, and gives its new start.
    pub fn remap(&self, old: Range<u64>, len: u64, how: Remap, limit: u64) -> Result<u64> {
        let mut own = self.exclusive();
        let locked = &mut own.locked;
        let kept = old.start..old.end.min(old.start.saturating_add(len));
        let (_, mapping) =
            locked.first_in(kept.clone()).filter(|(run, _)| *run == kept).ok_or(Errno::EFAULT)?;
        let added = len - (kept.end - kept.start);
        locked.require_room(added, limit)?;
        let grown = kept.end..kept.end.saturating_add(added);
        let to = match how {
            Remap::To(to) if to < old.end && old.start < to.saturating_add(len) => return Err(Errno::EINVAL),
            Remap::To(to) => fixed(to, len)?.start,
            _ if added == 0 || grown.end <= USER_END && locked.is_free(grown.clone()) => {
                locked.remove(kept.end..old.end);
                mapping.object.iter().for_each(|object| _ = object.end.fetch_max(grown.end, Relaxed));
                locked.set(grown, &mapping);
                return Ok(old.start);
            }
            Remap::InPlace => return Err(Errno::ENOMEM),
            Remap::Anywhere => {
                let mut start = locked.gap_anywhere(len)?;
                while let Some(gap) = locked.guard_gap_at(start + len) {
                    start = locked.gap_below(gap, len)?;
                }
                start
            }
        };
        let moved = Vma::of(kept.clone(), &mapping);
        locked.remove(to..to + len);
        // Only a fault may map a shared file's page at a new place, since the file must know of it.
        if !matches!(moved.backing, Backing::SharedFile(_)) {
            let reached;
            (own, reached) = move_pages(own, kept.clone(), to);
            if reached != kept.end {
                // The tables that they left are still there, so this needs no memory.
                move_pages(own, to..to + (reached - kept.start), kept.start);
                return Err(Errno::ENOMEM);
            }
        }
        own.locked.remove(old);
        own.locked.insert(to..to + len, moved);
        Ok(to)
    }
}

/// Moves the entries of `from` to start at `to`. Gives the address that it got to before memory ran out.
fn move_pages(mut own: Exclusive<'_>, mut from: Range<u64>, mut to: u64) -> (Exclusive<'_>, u64) {
    loop {
        let piece = own.locked.table().first_piece(from.clone());
        if own.locked.table().move_range(piece.clone(), to).is_err() {
            return (own, from.start);
        }
        (from.start, to) = (piece.end, to + (piece.end - piece.start));
        if from.is_empty() {
            return (own, from.end);
        }
        own = own.pause();
    }
}
