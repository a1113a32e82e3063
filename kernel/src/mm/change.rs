//! Adding, removing, protecting and moving regions.
//!
//! Removed regions are dropped after the lock is, because the last use of a file may go with them.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use smallvec::SmallVec;

use super::{AddressSpace, Backing, Layout, PAGE, Region, no_memory};
use crate::Result;

/// A null pointer, with any likely offset, must fault.
const LOWEST_ADDRESS: u64 = 0x1_0000;
/// A small machine allows fewer, since `fork` copies them all in one call.
const MAX_REGIONS: usize = 65530;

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

type Removed = SmallVec<[Region; 2]>;

impl AddressSpace {
    /// Gives the start of the new region. `limit` bounds the size of the whole space.
    pub fn map(&self, placement: Placement, len: u64, mut region: Region, limit: u64) -> Result<u64> {
        let mut removed = Removed::new();
        let mut layout = self.layout.lock();
        layout.require_room(len, limit)?;
        let start = layout.place(placement, len)?;
        if let Placement::Over(_) = placement {
            layout.remove(start..start + len, &mut removed);
        }
        region.end = start + len;
        layout.insert(start, region);
        Ok(start)
    }

    pub fn unmap(&self, range: Range<u64>) -> Result<()> {
        let mut removed = Removed::new();
        let mut layout = self.layout.lock();
        if layout.region_at(range.start).is_some_and(|(start, at)| start < range.start && at.end > range.end)
        {
            layout.require_room(0, u64::MAX)?;
        }
        layout.remove(range, &mut removed);
        Ok(())
    }

    /// Removes the mappings of files that a transaction made.
    pub fn unmap_files_of(&self, transaction: u64) {
        let mut removed = Removed::new();
        let mut layout = self.layout.lock();
        let made = layout.regions.iter().filter(|(_, region)| region.made_in == transaction);
        for range in made.map(|(&start, region)| start..region.end).collect::<Vec<_>>() {
            layout.remove(range, &mut removed);
        }
    }

    pub fn protect(&self, range: Range<u64>, access: Access) -> Result<()> {
        let layout = &mut *self.layout.lock();
        layout.require_covered(&range)?;
        let exceeds = |allowed: Access| access.write && !allowed.write || access.execute && !allowed.execute;
        if layout.overlapping(&range).any(|(_, region)| exceeds(region.allowed)) {
            return Err(Errno::EACCES);
        }
        layout.require_room(0, u64::MAX)?;
        layout.split_at(range.start);
        layout.split_at(range.end);
        layout.regions.range_mut(range.clone()).for_each(|(_, region)| region.access = access);
        let read = access.read || access.write;
        layout.table.protect(range.clone(), |old| Access {
            read,
            write: old.write && access.write,
            ..access
        });
        layout.join_at(range.end);
        layout.join_at(range.start);
        layout.version += 1;
        Ok(())
    }

    /// Drops the pages of `range`, so that it reads as it did when it was first mapped.
    pub fn discard(&self, range: Range<u64>) -> Result<()> {
        let mut layout = self.layout.lock();
        layout.table.unmap(range.clone());
        layout.require_covered(&range)
    }

    /// Moves the program break if it can, and gives where it is.
    pub fn set_break(&self, wanted: u64, limit: u64) -> u64 {
        let mut removed = Removed::new();
        let mut layout = self.layout.lock();
        let Range { start, end } = layout.landmarks.heap;
        if !(start..USER_END - PAGE).contains(&wanted) {
            return end;
        }
        let (old, new) = (end.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
        if new > old {
            let fits = super::reclaim::could_ever_supply(new - old) && layout.is_free(&(old..new + PAGE));
            if !fits || layout.require_room(new - old, limit).is_err() {
                return end;
            }
            layout.insert(old, Region { end: new, ..Region::new(Backing::Zeros, Region::READ_WRITE) });
        } else if new < old {
            layout.remove(new..old, &mut removed);
        }
        layout.landmarks.heap.end = wanted;
        wanted
    }

    /// Resizes `old`, which lies in one region, and gives its new start.
    pub fn remap(&self, old: Range<u64>, len: u64, how: Remap, limit: u64) -> Result<u64> {
        let mut removed = Removed::new();
        let layout = &mut *self.layout.lock();
        let (start, region) = layout.region_at(old.start).ok_or(Errno::EFAULT)?;
        let kept = old.start..old.end.min(old.start.saturating_add(len));
        if kept.end > region.end {
            return Err(Errno::EFAULT);
        }
        let mut moved =
            Region { first_page: region.first_page + (old.start - start) / PAGE, ..region.clone() };
        let added = len - (kept.end - kept.start);
        layout.require_room(added, limit)?;
        let grown = kept.end..kept.end.saturating_add(added);
        let to = match how {
            Remap::To(to) if to < old.end && old.start < to.saturating_add(len) => return Err(Errno::EINVAL),
            Remap::To(to) => layout.place(Placement::Over(to), len)?,
            _ if added == 0 || grown.end <= USER_END && layout.is_free(&grown) => {
                layout.remove(kept.end..old.end, &mut removed);
                if let Some(region) = layout.regions.get_mut(&start).filter(|_| added != 0) {
                    region.end = grown.end;
                    layout.size += added;
                }
                return Ok(old.start);
            }
            Remap::InPlace => return Err(Errno::ENOMEM),
            Remap::Anywhere => layout.place(Placement::Near(0), len)?,
        };
        layout.remove(to..to + len, &mut removed);
        layout.table.move_range(kept, to).map_err(no_memory)?;
        layout.remove(old, &mut removed);
        moved.end = to + len;
        layout.insert(to, moved);
        Ok(to)
    }
}

impl Layout {
    fn require_room(&self, bytes: u64, limit: u64) -> Result<()> {
        let fits = self.regions.len()
            < MAX_REGIONS.min(super::reclaim::most_for_one_call() / size_of::<Region>())
            && self.size.saturating_add(bytes) <= limit;
        if fits { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    fn place(&mut self, placement: Placement, len: u64) -> Result<u64> {
        let range_at =
            |start: u64| start.checked_add(len).filter(|&end| end <= USER_END).map(|end| start..end);
        match placement {
            Placement::Over(start) | Placement::Exactly(start) => match range_at(start) {
                None => Err(Errno::ENOMEM),
                Some(_) if start < LOWEST_ADDRESS => Err(Errno::EPERM),
                Some(range) if matches!(placement, Placement::Over(_)) || self.is_free(&range) => Ok(start),
                Some(_) => Err(Errno::EEXIST),
            },
            Placement::Near(hint)
                if hint >= LOWEST_ADDRESS && range_at(hint).is_some_and(|at| self.is_free(&at)) =>
            {
                Ok(hint)
            }
            Placement::Near(_) => {
                let start = self.gap_below(self.search_from, len);
                self.search_from = start.or_else(|_| self.gap_below(self.landmarks.mappings_top, len))?;
                Ok(self.search_from)
            }
            Placement::Below(top) => self.gap_below(top, len),
        }
    }

    fn gap_below(&self, mut top: u64, len: u64) -> Result<u64> {
        for (&start, region) in self.regions.range(..top).rev() {
            if top.saturating_sub(region.end) >= len {
                break;
            }
            top = start;
        }
        top.checked_sub(len).filter(|&start| start >= LOWEST_ADDRESS).ok_or(Errno::ENOMEM)
    }

    fn insert(&mut self, start: u64, region: Region) {
        let (end, may_join) = (region.end, matches!(region.backing, Backing::Zeros));
        self.size += end - start;
        self.shared_files |= matches!(region.backing, Backing::SharedFile(_));
        self.version += 1;
        self.regions.insert(start, region);
        if may_join {
            self.join_at(end);
            self.join_at(start);
        }
    }

    fn remove(&mut self, range: Range<u64>, removed: &mut Removed) {
        if range.is_empty() {
            return;
        }
        self.split_at(range.start);
        self.split_at(range.end);
        for (start, region) in self.regions.extract_if(range.clone(), |_, _| true) {
            self.size -= region.end - start;
            removed.push(region);
        }
        self.search_from = self.search_from.max(range.end.min(self.landmarks.mappings_top));
        self.version += 1;
        self.table.unmap(range);
    }

    fn split_at(&mut self, address: u64) {
        if let Some((&start, lower)) = self.regions.range_mut(..address).next_back()
            && lower.end > address
        {
            let upper = Region { first_page: lower.first_page + (address - start) / PAGE, ..lower.clone() };
            lower.end = address;
            self.regions.insert(address, upper);
        }
    }

    fn join_at(&mut self, address: u64) {
        let mut downwards = self.regions.range_mut(..=address);
        if let (Some((&start, upper)), Some((_, lower))) = (downwards.next_back(), downwards.next_back())
            && (start, lower.end) == (address, address)
            && lower.joins(upper)
        {
            lower.end = upper.end;
            self.regions.remove(&address);
        }
    }
}
