//! A file's pages in the page cache or in a shadow, with the space reserved to write them back.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_fs_api::{ChangeCounts, Staged};
use escrow_sync::{Page, cond_resched};
use escrow_txn::RangeSet;
use escrow_txn::Transaction;

use crate::superblock::Resource;
use crate::{Result, Superblock};

/// The pages that long work handles each time it has a file's lock.
pub(super) const PAGES_AT_ONCE: usize = 128;

/// A reservation of blocks for some pages, given back on drop.
pub(super) struct PageReservation {
    pub sb: Arc<Superblock>,
    pages: u64,
}

impl PageReservation {
    pub fn none(sb: Arc<Superblock>) -> Self {
        Self { sb, pages: 0 }
    }

    pub fn reserve(sb: &Arc<Superblock>, pages: u64, view: Option<&Transaction>) -> Result<Self> {
        sb.reserve(ChangeCounts { pages, ..ChangeCounts::default() })?;
        sb.writeback.reserved_pages.fetch_add(pages, SeqCst);
        let reserved = Self { sb: sb.clone(), pages };
        if pages == 0 { Ok(reserved) } else { sb.require_capacity(view, Resource::Pages).map(|()| reserved) }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// Moves up to `pages` from `source`, and says whether it had that many.
    pub fn take(&mut self, source: &mut Self, pages: u64) -> bool {
        let moved = pages.min(source.pages);
        source.pages -= moved;
        self.pages += moved;
        moved == pages
    }

    fn release(&mut self, pages: u64) {
        if pages != 0 {
            self.pages -= pages;
            self.sb.release(ChangeCounts { pages, ..ChangeCounts::default() });
            self.sb.writeback.reserved_pages.fetch_sub(pages, SeqCst);
        }
    }
}

impl Drop for PageReservation {
    fn drop(&mut self) {
        self.release(self.pages);
    }
}

/// A page on fresh blocks that no stored metadata points to yet.
pub(crate) struct StagedPage {
    pub sb: Arc<Superblock>,
    pub ticket: Staged,
    /// A commit has used the ticket up.
    pub committed: AtomicBool,
}

impl Drop for StagedPage {
    fn drop(&mut self) {
        if !*self.committed.get_mut() {
            self.sb.fs.unstage(self.ticket);
        }
    }
}

/// One page. It is in memory, or staged, or both.
#[derive(Default)]
pub(super) struct Slot {
    pub page: Option<Page>,
    pub staged: Option<Arc<StagedPage>>,
    pub dirty: bool,
    /// A transaction wrote it, so it must not overwrite the stored one.
    pub fresh: bool,
    /// The set's reservation includes one page for it.
    pub reserved: bool,
    /// A program may be storing to it through a mapping.
    pub mapped_writable: bool,
    /// It was read from the disk and has not changed, so it may be a hole there.
    pub as_read: bool,
}

pub(super) struct PageSet {
    pub slots: BTreeMap<u64, Slot>,
    /// The indexes of the dirty pages, on a disk.
    pub dirty: RangeSet,
    pub reservation: PageReservation,
    /// In a shadow, covers every page that is in memory, so that staging need not look at the others.
    pub recent: Range<u64>,
}

impl PageSet {
    pub fn new(sb: Arc<Superblock>) -> Self {
        Self {
            slots: BTreeMap::new(),
            dirty: RangeSet::default(),
            reservation: PageReservation::none(sb),
            recent: 0..0,
        }
    }

    #[inline]
    pub fn note_recent(&mut self, index: u64) {
        let Range { start, end } = if self.recent.is_empty() { index..index } else { self.recent.clone() };
        self.recent = start.min(index)..end.max(index + 1);
    }

    pub fn is_reserved(&self, index: u64) -> bool {
        self.slots.get(&index).is_some_and(|slot| slot.reserved)
    }

    /// The slot for a page that is being changed, covered by `reservation` while that lasts.
    pub fn modify(&mut self, index: u64, reservation: Option<&mut PageReservation>) -> &mut Slot {
        self.note_recent(index);
        let slot = self.slots.entry(index).or_default();
        if !core::mem::replace(&mut slot.dirty, true) && !self.reservation.sb.is_volatile() {
            self.dirty.insert(index..index + 1);
        }
        slot.reserved =
            slot.reserved || reservation.is_some_and(|reservation| self.reservation.take(reservation, 1));
        (slot.staged, slot.as_read) = (None, false);
        slot
    }

    /// Where a step of long work over `range` ends.
    pub fn end_of_step(&self, range: Range<u64>) -> u64 {
        let is_short = self.slots.len() <= PAGES_AT_ONCE || range.end - range.start <= PAGES_AT_ONCE as u64;
        let next = if is_short { None } else { self.slots.range(range.clone()).nth(PAGES_AT_ONCE) };
        next.map_or(range.end, |(&index, _)| index)
    }

    /// Takes out the pages from `index` on, for the caller to drop once it holds no lock.
    #[must_use]
    pub fn cut(&mut self, index: u64) -> Option<Self> {
        self.dirty.remove(index..u64::MAX);
        let (&first, _) = self.slots.first_key_value()?;
        let mut gone = Self::new(self.reservation.sb.clone());
        let reserved = if index <= first {
            gone.slots = core::mem::take(&mut self.slots);
            self.reservation.pages
        } else {
            gone.slots = self.slots.split_off(&index);
            gone.slots.values().filter(|slot| slot.reserved).count() as u64
        };
        gone.reservation.take(&mut self.reservation, reserved);
        Some(gone)
    }

    pub fn remove(&mut self, pages: Range<u64>) {
        self.dirty.remove(pages.clone());
        let gone = self.slots.extract_if(pages, |_, _| true);
        let reserved = gone.filter(|(_, slot)| slot.reserved).count();
        self.reservation.release(reserved as u64);
    }

    /// Takes over one of a transaction's pages.
    pub fn absorb(&mut self, index: u64, new: Slot, reservation: &mut PageReservation) {
        let slot = self.modify(index, Some(reservation));
        (slot.page, slot.staged, slot.fresh, slot.mapped_writable) = (new.page, new.staged, true, false);
    }

    /// Drops up to `wanted` of the pages in `range` that can be read again, and gives the number.
    pub fn evict(&mut self, range: Range<u64>, wanted: usize) -> usize {
        let mut freed = 0;
        let is_left_empty = |_: &u64, slot: &mut Slot| {
            let has_copy = slot.staged.is_some() || !slot.dirty;
            if freed < wanted && has_copy && slot.page.as_ref().is_some_and(Page::is_unique) {
                slot.page = None;
                freed += 1;
            }
            slot.page.is_none() && slot.staged.is_none()
        };
        self.slots.extract_if(range, is_left_empty).for_each(drop);
        freed
    }
}

impl Drop for PageSet {
    #[inline]
    fn drop(&mut self) {
        if self.slots.len() > PAGES_AT_ONCE {
            core::mem::take(&mut self.slots).into_iter().for_each(|_| cond_resched());
        }
    }
}
