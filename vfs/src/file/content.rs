//! A file's committed data, and a transaction's draft of it.
//!
//! - The size is the byte at infinity. Whatever depends on it marks up to there, and whatever changes it
//!   writes up to there, so sizes need no conflict rule of their own.
//! - Bytes past the end, in the last page, are zeros.
//! - A page that anyone else holds is replaced, not overwritten, so readers and disks get a stable copy.
//!   Only stores through a shared mapping go in place.
//! - A draft's page is complete. Where others change bytes of it that its owner has not marked, the
//!   change is copied in, so a commit only ever swaps pages.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_store::{PageChange, PageData};
use escrow_sync::Page;
use escrow_txn::{ByteRanges, Payload, RangeSet, Shadows};

use super::pages::{PageSet, Room, Slot, StagedPage};
use super::{Mapper, PAGE, pages_of, part_of};
use crate::Mount;

pub(super) const END: u64 = u64::MAX;
/// The range to mark for the size alone.
pub(crate) const SIZE: Range<u64> = END - 1..END;

pub(crate) struct Content {
    pub(super) size: u64,
    pub(super) cached: PageSet,
    /// A page that is not cached is on the disk if it is below this index, and a hole otherwise.
    pub(super) stored_pages: u64,
    /// The smallest size that the file has been cut to since the last picture.
    pub(super) truncated_to: Option<u64>,
    pub(super) punched: Option<Box<Punched>>,
    /// Counts the times that pages have left the cache, after which a read from the disk may be stale.
    pub(super) generation: u64,
    recently_used: AtomicBool,
    /// The address spaces that have shared mappings of it.
    pub(super) mappers: Vec<Weak<dyn Mapper>>,
}

/// Pages that the disk may have, though they are holes unless cached.
#[derive(Default)]
pub(super) struct Punched {
    pub all: RangeSet,
    since_the_last_picture: RangeSet,
}

pub(crate) struct Draft {
    pub(super) size: Option<u64>,
    pub(super) truncated_to: Option<u64>,
    /// Pages that are holes unless they are in `pages`.
    pub(super) punched: Option<Box<RangeSet>>,
    pub(super) pages: PageSet,
    /// It is on its scope's list of drafts.
    pub(super) listed: bool,
    /// The most pages that it has had before a cut.
    peak_pages: u64,
}

/// Where one version of one page is.
pub(super) enum Located<'a> {
    Memory(&'a Page),
    Hole,
    Staged(&'a Arc<StagedPage>),
    Disk,
}

/// The size as the owner of `draft` sees it.
#[inline]
pub(crate) fn size_of(content: &Content, draft: Option<&Draft>) -> u64 {
    draft.and_then(|draft| draft.size).unwrap_or(content.size)
}

fn lower(limit: &mut Option<u64>, to: u64) {
    *limit = Some(limit.map_or(to, |limit| limit.min(to)));
}

impl Content {
    pub fn new(mount: Arc<Mount>, size: u64) -> Self {
        Self {
            size,
            cached: PageSet::new(mount),
            stored_pages: size.div_ceil(PAGE),
            truncated_to: None,
            punched: None,
            generation: 0,
            recently_used: AtomicBool::new(false),
            mappers: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn locate<'a>(&'a self, draft: Option<&'a Draft>, index: u64) -> Located<'a> {
        let slot = match draft.map(|draft| (draft.pages.slots.get(&index), draft)) {
            Some((Some(slot), _)) => Some(slot),
            Some((None, draft)) if draft.hides(index) => return Located::Hole,
            _ => self.cached.slots.get(&index),
        };
        match slot {
            Some(Slot { page: Some(page), .. }) => Located::Memory(page),
            Some(Slot { staged: Some(staged), .. }) => Located::Staged(staged),
            _ if self.is_stored(index) => Located::Disk,
            _ => Located::Hole,
        }
    }

    /// Whether what the disk has for this page counts, unless the page is cached.
    pub(super) fn is_stored(&self, index: u64) -> bool {
        index < self.stored_pages
            && !self.punched.as_ref().is_some_and(|punched| punched.all.contains(&(index..index + 1)))
    }

    pub(super) fn punch(&mut self, pages: Range<u64>) {
        self.unmap(pages.clone());
        self.cached.remove(pages.clone());
        self.generation += 1;
        if !self.cached.room.mount.is_volatile() {
            let punched = self.punched.get_or_insert_default();
            punched.all.insert(pages.clone());
            punched.since_the_last_picture.insert(pages);
        }
    }

    /// Pages that take space and that the disk does not count yet.
    pub fn unsaved_pages(&self, draft: Option<&Draft>) -> u64 {
        self.cached.room.pages() + draft.map_or(0, |draft| draft.pages.room.pages())
    }

    /// Whether the disk's count of blocks is of data that is gone.
    pub fn is_emptied(&self, draft: Option<&Draft>) -> bool {
        self.truncated_to == Some(0) || draft.is_some_and(|draft| draft.truncated_to == Some(0))
    }

    /// Sets the size. The caller has already zeroed the rest of the last page.
    pub(super) fn truncate(&mut self, size: u64) {
        if size < self.size {
            self.unmap(size / PAGE..END);
            self.cached.cut(size.div_ceil(PAGE));
            self.stored_pages = self.stored_pages.min(size.div_ceil(PAGE));
            self.generation += 1;
            lower(&mut self.truncated_to, size);
        }
        self.size = size;
    }

    /// Copies committed `bytes` into a draft's pages. They are in memory, or else they are zeros: a staged
    /// page belongs wholly to one transaction.
    pub(super) fn patch(&self, draft: &Draft, bytes: &Range<u64>) {
        for (&index, slot) in draft.pages.slots.range(pages_of(bytes)) {
            let (Some(page), part) = (&slot.page, part_of(index, bytes)) else { continue };
            match self.locate(None, index) {
                Located::Memory(committed) => page.copy_from(part.start, committed, part),
                _ => page.zero(part),
            }
        }
    }

    pub fn pages_in_memory(&self) -> usize {
        self.cached.slots.values().filter(|slot| slot.page.is_some()).count()
    }

    /// Spares it from the next `evict`, or with `false` no longer. It writes only if that is news.
    #[inline]
    pub(super) fn set_recently_used(&self, is_used: bool) {
        if self.recently_used.load(Relaxed) != is_used {
            self.recently_used.store(is_used, Relaxed);
        }
    }

    /// Drops up to `wanted` clean pages, unless the file has been used since it was last asked.
    pub fn evict(&mut self, wanted: usize) -> usize {
        if core::mem::take(self.recently_used.get_mut()) || self.cached.room.mount.is_volatile() {
            return 0;
        }
        let freed = self.cached.evict(wanted);
        self.generation += freed as u64;
        freed
    }

    /// Hands over what is unsaved. The picture holds the pages, which keeps them in the cache.
    pub fn take_picture(&mut self) -> ContentPicture {
        let mut indexes = core::mem::take(&mut self.cached.unsaved);
        indexes.sort_unstable();
        let (mut pages, mut staged) = (Vec::with_capacity(indexes.len()), Vec::new());
        if !indexes.is_empty() {
            self.revoke_stores(0..END);
        }
        for index in indexes {
            let Some(slot) = self.cached.slots.get_mut(&index).filter(|slot| slot.unsaved) else { continue };
            let data = match (&slot.staged, &slot.page) {
                (Some(page), _) => {
                    staged.push((index, page.clone()));
                    PageData::Staged(page.ticket)
                }
                (None, Some(page)) if slot.fresh => PageData::Fresh(page.clone()),
                (None, Some(page)) => PageData::InPlace(page.clone()),
                (None, None) => continue,
            };
            (slot.unsaved, slot.fresh, slot.reserved) = (false, false, false);
            pages.push(PageChange { index, data });
        }
        let none = Room::none(self.cached.room.mount.clone());
        let room = core::mem::replace(&mut self.cached.room, none);
        let holes = self.punched.as_mut().map(|punched| core::mem::take(&mut punched.since_the_last_picture));
        let holes = holes.iter().flat_map(|holes| holes.within(0..self.size.div_ceil(PAGE))).collect();
        ContentPicture {
            size: self.size,
            truncated_to: self.truncated_to.take(),
            holes,
            pages,
            staged,
            _room: room,
        }
    }

    pub fn picture_stored(&mut self, picture: &ContentPicture) {
        self.stored_pages = picture.size.min(self.truncated_to.unwrap_or(END)).div_ceil(PAGE);
        self.punched =
            self.punched.take().filter(|punched| punched.since_the_last_picture.at_or_after(0).is_some());
        if let Some(punched) = &mut self.punched {
            punched.all = punched.since_the_last_picture.clone();
        }
        for (index, staged) in &picture.staged {
            staged.committed.store(true, SeqCst);
            if let Some(slot) = self.cached.slots.get_mut(index)
                && slot.staged.take_if(|held| Arc::ptr_eq(held, staged)).is_some()
                && slot.page.is_none()
            {
                self.cached.slots.remove(index);
                self.generation += 1;
            }
        }
    }
}

pub(crate) struct ContentPicture {
    pub size: u64,
    pub truncated_to: Option<u64>,
    pub holes: Vec<Range<u64>>,
    pub pages: Vec<PageChange>,
    staged: Vec<(u64, Arc<StagedPage>)>,
    _room: Room,
}

impl Draft {
    /// Whether the committed page is gone.
    #[inline]
    pub(super) fn hides(&self, index: u64) -> bool {
        self.truncated_to.is_some_and(|cut| index >= cut.div_ceil(PAGE))
            || self.punched.as_ref().is_some_and(|punched| punched.contains(&(index..index + 1)))
    }

    pub(super) fn punch(&mut self, content: &mut Content, pages: Range<u64>) {
        content.unmap(pages.clone());
        self.peak_pages = self.charged_pages();
        self.pages.remove(pages.clone());
        self.punched.get_or_insert_default().insert(pages);
    }

    /// The pages that the budget has been charged for.
    pub(super) fn charged_pages(&self) -> u64 {
        self.peak_pages.max(self.pages.room.pages())
    }

    /// How far below its peak it is.
    pub(super) fn headroom(&self) -> u64 {
        self.charged_pages() - self.pages.room.pages()
    }

    pub fn differs_from(&self, content: &Content) -> bool {
        let cuts = self.truncated_to.is_some_and(|cut| cut < content.size);
        cuts || self.punched.is_some()
            || !self.pages.slots.is_empty()
            || size_of(content, Some(self)) != content.size
    }

    /// Forgets all that was written, and gives the pages that it was charged for.
    pub(super) fn clear(&mut self) -> u64 {
        let charged = self.charged_pages();
        self.pages.cut(0);
        self.peak_pages = 0;
        charged
    }

    /// As [`Content::truncate`].
    pub(super) fn truncate(&mut self, content: &mut Content, size: u64) {
        if size < size_of(content, Some(self)) {
            content.unmap(size / PAGE..END);
            self.peak_pages = self.charged_pages();
            self.pages.cut(size.div_ceil(PAGE));
            lower(&mut self.truncated_to, size);
        }
        self.size = Some(size);
    }
}

impl Payload for Content {
    type Footprint = ByteRanges;
    type Shadow = Draft;

    fn shadow(&self) -> Draft {
        Draft {
            size: None,
            truncated_to: None,
            punched: None,
            pages: PageSet::new(self.cached.room.mount.clone()),
            listed: false,
            peak_pages: 0,
        }
    }

    fn publish(&mut self, draft: Draft, footprint: &ByteRanges, others: Shadows<'_, Self>) {
        self.unmap(0..END);
        if let Some(cut) = draft.truncated_to {
            self.truncate(cut.min(self.size));
        }
        self.size = draft.size.unwrap_or(self.size);
        draft.punched.iter().flat_map(|punched| punched.within(0..END)).for_each(|pages| self.punch(pages));
        let written: Vec<_> =
            draft.pages.slots.keys().copied().take(if others.is_empty() { 0 } else { usize::MAX }).collect();
        self.cached.absorb(draft.pages);
        // A claim may be wider than what was written, but those bytes are as committed in the draft too.
        for other in others.iter() {
            for &index in &written {
                footprint
                    .written_within(index * PAGE..(index + 1) * PAGE)
                    .for_each(|bytes| self.patch(other, &bytes));
            }
        }
    }

    fn discard(&mut self, _: Draft) {
        self.unmap(0..END);
    }
}
