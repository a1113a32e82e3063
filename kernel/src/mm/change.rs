//! Adding, removing, protecting and moving regions.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use escrow_sync::cond_resched;

use super::freeze::Exclusive;
use super::region::{Mapping, Source, with_access};
use super::{AddressSpace, Backing, EVERYWHERE, LOWEST_ADDRESS, Layout, PAGE, Region, reclaim};
use crate::Result;
use crate::process::Limit;

#[derive(Clone, Copy)]
pub enum Placement {
    /// At the hint if that is free, and otherwise anywhere.
    Near(u64),
    Below(u64),
    /// In place of whatever is there.
    Over(u64),
    Exactly(u64),
}

#[derive(Clone, Copy)]
pub enum Remap {
    InPlace,
    Anywhere,
    To(u64),
}

/// The range that a program asks for by its address.
fn fixed(start: u64, len: u64) -> Result<Range<u64>> {
    let end = start.checked_add(len).filter(|&end| end <= USER_END).ok_or(Errno::ENOMEM)?;
    if start < LOWEST_ADDRESS { Err(Errno::EPERM) } else { Ok(start..end) }
}

impl AddressSpace {
    /// Gives the start of the new region. `limit` bounds the size of the whole space.
    pub fn map(&self, mut placement: Placement, len: u64, mut region: Region, limit: u64) -> Result<u64> {
        region.is_locked |= self.locks_future_regions.load(Relaxed);
        if region.is_locked {
            self.has_locked_regions.store(true, Relaxed);
        }
        loop {
            let start = match placement {
                Placement::Over(start) | Placement::Exactly(start) => start,
                Placement::Near(hint) if fixed(hint, len).is_ok() => hint,
                Placement::Near(_) => self.lock(0..0).gap_anywhere(len)?,
                Placement::Below(top) => self.lock(0..0).gap_below(top, len)?,
            };
            let range = fixed(start, len)?;
            let mut layout = self.lock_with_room(range.clone(), len, limit)?;
            match placement {
                _ if matches!(placement, Placement::Over(_)) || layout.is_free(range.clone()) => {
                    layout.insert(range, region);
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
        let mut layout = self.lock_to_change(range.clone());
        if !layout.has_room() {
            drop(layout);
            layout = self.lock_all_to_change();
            // Removing whole regions takes no room, so it is always allowed.
            if layout.would_cut_at(range.start) || layout.would_cut_at(range.end) {
                layout.require_room(0, Limit::NONE)?;
            }
        }
        layout.remove(range);
        Ok(())
    }

    /// Removes the mappings of files that an aborted transaction made, and from older ones the pages that may
    /// show its writes.
    pub fn unmap_files_of(&self, transaction: u64) {
        let mut left = EVERYWHERE;
        loop {
            let mut layout = self.lock_all_to_change();
            let Some((run, mapping)) = layout.first_in(left.clone()) else { return };
            left.start = run.end;
            match mapping.object.as_deref() {
                Some(source) if source.made_in == transaction => layout.remove(run),
                Some(Source { backing: Backing::PrivateFile(_), .. }) => {
                    let piece = layout.table().first_piece(run);
                    left.start = piece.end;
                    layout.table().drop_reclaimable(piece);
                }
                _ => {}
            }
            drop(layout);
            cond_resched();
        }
    }

    /// All of `range` is checked first. Other threads may then see a large one change from its start onwards.
    pub fn protect(&self, mut range: Range<u64>, access: Access) -> Result<()> {
        let mut is_checked = false;
        loop {
            let mut layout = self.lock_with_room(range.clone(), 0, Limit::NONE)?;
            let piece = layout.table().first_piece(range.clone());
            layout.require_allowed(if is_checked { piece.clone() } else { range.clone() }, access)?;
            layout.change_each(piece.clone(), |layout, run, mapping| {
                layout.set(run, &Mapping { tag: with_access(mapping.tag, access), ..mapping });
            });
            (range.start, is_checked) = (piece.end, true);
            let read = access.read || access.write;
            layout.table().protect(piece, |old| Access { read, write: old.write && access.write, ..access });
            if range.is_empty() {
                return Ok(());
            }
            drop(layout);
            cond_resched();
        }
    }

    /// Drops the pages of `range`, so that it reads as it did when it was first mapped.
    pub fn discard(&self, range: Range<u64>) -> Result<()> {
        let mut layout = self.lock_to_change(range.clone());
        layout.unmap(range.clone());
        layout.require_covered(range)
    }

    /// Moves the program break if it can, and gives where it is.
    pub fn set_break(&self, wanted: u64, limit: u64) -> u64 {
        let mut landmarks = self.landmarks_to_change();
        let Range { start, end } = landmarks.heap;
        if !(start..USER_END - PAGE).contains(&wanted) {
            return end;
        }
        let (old, new) = (end.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
        let layout = if new > old {
            let Ok(mut layout) = self.lock_with_room(old..new + PAGE, new - old, limit) else { return end };
            if !reclaim::could_ever_supply(new - old) || !layout.is_free(old..new + PAGE) {
                return end;
            }
            layout.insert(old..new, Region::new(Backing::Zeros, Region::READ_WRITE));
            layout
        } else {
            let mut layout = self.lock(new..old);
            layout.remove(new..old);
            layout
        };
        landmarks.heap.end = wanted;
        // In this order, since dropping what was removed may sleep.
        drop((landmarks, layout));
        wanted
    }

    /// Resizes `old`, which lies in one region, and gives its new start.
    pub fn remap(&self, old: Range<u64>, len: u64, how: Remap, limit: u64) -> Result<u64> {
        let mut own = self.exclusive();
        let layout = &mut own.layout;
        let kept = old.start..old.end.min(old.start.saturating_add(len));
        let (_, mapping) =
            layout.first_in(kept.clone()).filter(|(run, _)| *run == kept).ok_or(Errno::EFAULT)?;
        let added = len - (kept.end - kept.start);
        layout.require_room(added, limit)?;
        let grown = kept.end..kept.end.saturating_add(added);
        let to = match how {
            Remap::To(to) if to < old.end && old.start < to.saturating_add(len) => return Err(Errno::EINVAL),
            Remap::To(to) => fixed(to, len)?.start,
            _ if added == 0 || grown.end <= USER_END && layout.is_free(grown.clone()) => {
                layout.remove(kept.end..old.end);
                mapping.object.iter().for_each(|source| _ = source.end.fetch_max(grown.end, Relaxed));
                layout.set(grown, &mapping);
                return Ok(old.start);
            }
            Remap::InPlace => return Err(Errno::ENOMEM),
            Remap::Anywhere => layout.gap_anywhere(len)?,
        };
        let moved = Region::of(kept.clone(), &mapping);
        layout.remove(to..to + len);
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
        own.layout.remove(old);
        own.layout.insert(to..to + len, moved);
        Ok(to)
    }
}

/// Moves the entries of `from` to start at `to`. Gives the address that it got to before memory ran out.
fn move_pages(mut own: Exclusive<'_>, mut from: Range<u64>, mut to: u64) -> (Exclusive<'_>, u64) {
    loop {
        let piece = own.layout.table().first_piece(from.clone());
        if own.layout.table().move_range(piece.clone(), to).is_err() {
            return (own, from.start);
        }
        (from.start, to) = (piece.end, to + (piece.end - piece.start));
        if from.is_empty() {
            return (own, from.end);
        }
        own = own.pause();
    }
}

impl Layout<'_> {
    #[inline]
    fn require_allowed(&self, range: Range<u64>, access: Access) -> Result<()> {
        self.require_covered(range.clone())?;
        let exceeds = |allowed: Access| access.write && !allowed.write || access.execute && !allowed.execute;
        let mut sources = self.overlapping(range).filter_map(|(_, mapping)| mapping.object);
        if sources.any(|source| exceeds(source.allowed)) { Err(Errno::EACCES) } else { Ok(()) }
    }

    /// Whether one region has the pages on both sides of `address`.
    pub fn would_cut_at(&self, address: u64) -> bool {
        let below = address.checked_sub(PAGE).and_then(|below| self.mapping_at(below));
        below.is_some() && below == self.mapping_at(address)
    }
}
