//! A file's committed data, and a transaction's shadow of it.
//!
//! - The size is the byte at infinity. Whatever depends on it marks up to there, and whatever changes it
//!   writes up to there, so sizes need no conflict rule of their own.
//! - Bytes past the end, in the last page, are zeros.
//! - A page that anyone else holds is replaced, not overwritten, so readers and disks get a stable copy.
//!   Only stores through a shared mapping go in place.
//! - A shadow's page is complete. Where others change bytes of it that its owner has not marked, the
//!   change is copied in, so a commit only ever swaps pages.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

use escrow_sync::{Page, Ref, SpinLock};
use escrow_txn::{ByteRanges, Payload, RangeSet, Shadows};

use super::page_cache::{PAGES_AT_ONCE, PageSet, Slot, StagedPage};
use super::unwritten::Unwritten;
use super::{Mapper, PAGE, Seals, pages_of, part_of};
use crate::{Inode, Superblock, VfsTransaction};

pub(super) const END: u64 = u64::MAX;
/// The range to mark for the size alone.
pub(crate) const SIZE: Range<u64> = END - 1..END;

pub(crate) struct Content {
    pub(super) size: u64,
    pub(super) cached: PageSet,
    /// A page that is not cached is on the disk if it is below this index, and a hole otherwise.
    pub(super) stored_pages: u64,
    /// The disk has the file, and is not in the midst of cutting it, so its map counts past `stored_pages` too.
    pub(super) has_stored_map: bool,
    /// The smallest size that the file has been cut to since the last snapshot.
    pub(super) truncated_to: Option<u64>,
    pub(super) punched: Option<Box<Punched>>,
    /// Counts the times that pages have left the cache, after which a read from the disk may be stale.
    pub(super) generation: u64,
    recently_used: AtomicBool,
    /// Moves on at the first change after each look, so that writers seldom write to it. Odd once looked at.
    version: AtomicU32,
    /// It has had a shared mapping.
    was_mapped: bool,
    pub(super) seals: Seals,
    /// The address spaces that have shared mappings of it.
    pub(super) mappers: Vec<Weak<dyn Mapper>>,
}

/// Pages that the disk may have, though they are holes unless cached.
#[derive(Default)]
pub(super) struct Punched {
    pub all: RangeSet,
    pub since_the_last_snapshot: RangeSet,
    /// The reverse, which is as rare: holes that are to get blocks.
    pub unwritten: Unwritten,
}

pub(crate) struct ContentShadow {
    pub(super) size: Option<u64>,
    pub(super) truncated_to: Option<u64>,
    /// Pages that are holes unless they are in `pages`.
    pub(super) punched: Option<Box<RangeSet>>,
    pub(super) unwritten: Option<Box<Unwritten>>,
    pub(super) pages: PageSet,
    /// Those that it has added.
    pub(super) seals: Seals,
    /// Its transaction's, from the first write on.
    mapped_files: Option<Arc<MappedFiles>>,
    /// The most pages that it has had before a cut.
    peak_pages: u64,
}

/// The files that a transaction has written and that have shared mappings, which its commit must revoke at once.
pub(crate) type MappedFiles = SpinLock<Vec<escrow_sync::Weak<Inode>>>;

/// Where one version of one page is.
pub(super) enum Located<'a> {
    Memory(&'a Page),
    Hole,
    Staged(&'a Arc<StagedPage>),
    Disk,
}

/// The size as the owner of `shadow` sees it.
#[inline]
pub(crate) fn size_of(content: &Content, shadow: Option<&ContentShadow>) -> u64 {
    shadow.and_then(|shadow| shadow.size).unwrap_or(content.size)
}

fn lower(limit: &mut Option<u64>, to: u64) {
    *limit = Some(limit.map_or(to, |limit| limit.min(to)));
}

impl Content {
    pub fn new(sb: Arc<Superblock>, size: u64, is_stored: bool) -> Self {
        Self {
            size,
            has_stored_map: is_stored,
            cached: PageSet::new(sb),
            stored_pages: size.div_ceil(PAGE),
            truncated_to: None,
            punched: None,
            generation: 0,
            recently_used: AtomicBool::new(false),
            version: AtomicU32::new(0),
            was_mapped: false,
            seals: Seals::SEAL,
            mappers: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn locate<'a>(&'a self, shadow: Option<&'a ContentShadow>, index: u64) -> Located<'a> {
        let slot = match shadow.map(|shadow| (shadow.pages.slots.get(&index), shadow)) {
            Some((Some(slot), _)) => Some(slot),
            Some((None, shadow)) if shadow.hides(index) => return Located::Hole,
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
        if !self.cached.reservation.sb.is_volatile() {
            let punched = self.punched.get_or_insert_default();
            punched.unwritten.remove(pages.clone());
            punched.all.insert(pages.clone());
            punched.since_the_last_snapshot.insert(pages);
        }
    }

    /// Pages that take space and that the disk does not count yet.
    pub fn dirty_pages(&self, shadow: Option<&ContentShadow>) -> u64 {
        self.cached.reservation.pages() + shadow.map_or(0, |shadow| shadow.pages.reservation.pages())
    }

    pub(super) fn preallocate(&mut self, pages: Range<u64>, count: u64) {
        self.punched.get_or_insert_default().unwritten.add(pages, count);
    }

    /// Preallocated pages that the disk does not count yet, and how many of those lie past the end.
    #[inline]
    pub fn unwritten_pages(&self, shadow: Option<&ContentShadow>) -> (u64, u64) {
        let own = shadow.and_then(|shadow| shadow.unwritten.as_deref());
        let sets = own.into_iter().chain(self.punched.as_ref().map(|punched| &punched.unwritten));
        sets.fold((0, 0), |(all, past_the_end), set| {
            let beyond = set.count_within(size_of(self, shadow).div_ceil(PAGE)..END);
            (all + set.count, past_the_end + beyond)
        })
    }

    /// Whether going from the size `old` to `new` drops anything. The same size drops what is preallocated past it.
    fn is_cut(&self, old: u64, new: u64) -> bool {
        let sb = &self.cached.reservation.sb;
        new < old || new == old && (sb.is_volatile() || sb.fs.can_preallocate())
    }

    /// Whether the disk's count of blocks is of data that is gone.
    pub fn is_emptied(&self, shadow: Option<&ContentShadow>) -> bool {
        self.truncated_to == Some(0) || shadow.is_some_and(|shadow| shadow.truncated_to == Some(0))
    }

    /// Sets the size, and gives the pages that are cut off. The caller has zeroed the rest of the last page.
    pub(super) fn truncate(&mut self, size: u64) -> Option<PageSet> {
        let old = core::mem::replace(&mut self.size, size);
        if !self.is_cut(old, size) {
            return None;
        }
        self.punched.iter_mut().for_each(|punched| punched.unwritten.remove(size.div_ceil(PAGE)..END));
        self.unmap(size / PAGE..END);
        self.stored_pages = self.stored_pages.min(size.div_ceil(PAGE));
        self.generation += 1;
        lower(&mut self.truncated_to, size);
        self.cached.cut(size.div_ceil(PAGE))
    }

    /// Forgets all pages of a remote file that has changed, and gives them. None is dirty.
    pub(crate) fn invalidate(&mut self, size: u64) -> Option<impl Sized + use<>> {
        self.unmap(0..END);
        self.note_change();
        (self.size, self.stored_pages) = (size, size.div_ceil(PAGE));
        self.generation += 1;
        self.cached.cut(0)
    }

    /// Copies committed `bytes` into a shadow's pages. They are in memory, or else they are zeros: a staged
    /// page belongs wholly to one transaction.
    pub(super) fn patch(&self, shadow: &ContentShadow, bytes: &Range<u64>) {
        for (&index, slot) in shadow.pages.slots.range(pages_of(bytes)) {
            let (Some(page), part) = (&slot.page, part_of(index, bytes)) else { continue };
            match self.locate(None, index) {
                Located::Memory(committed) => page.copy_from(part.start, committed, part),
                _ => page.zero(part),
            }
        }
    }

    /// It differs after any change to the data or the size.
    pub(super) fn version(&self) -> u32 {
        self.version.fetch_or(1, SeqCst) | 1
    }

    #[inline]
    pub(super) fn note_change(&self) {
        let version = self.version.load(SeqCst);
        if version % 2 == 1 {
            _ = self.version.compare_exchange(version, version.wrapping_add(1), SeqCst, SeqCst);
        }
    }

    /// Spares it from the next eviction, or with `false` no longer. It writes only if that is news.
    #[inline]
    pub(super) fn set_recently_used(&self, is_used: bool) {
        if self.recently_used.load(Relaxed) != is_used {
            self.recently_used.store(is_used, Relaxed);
        }
    }

    pub(super) fn take_recently_used(&self) -> bool {
        self.recently_used.swap(false, Relaxed)
    }
}

impl Inode {
    /// Call it before a page of the file is put in a shared mapping.
    pub(super) fn will_be_mapped(inode: &Ref<Self>) {
        if !inode.content.view(None, |content, _| content.was_mapped) {
            let list = |shadow: &mut ContentShadow| {
                shadow.mapped_files.iter().for_each(|list| list.lock().push(Ref::downgrade(inode)))
            };
            inode.content.fill_caches(|content| content.was_mapped = true, list);
        }
    }
}

impl VfsTransaction {
    /// Has every mapping of the files that it has written fault, and find the new data.
    pub(crate) fn unmap_changed_files(&self) {
        let files = self.mapped.get().map(|list| core::mem::take(&mut *list.lock()));
        for inode in files.iter().flatten().filter_map(escrow_sync::Weak::upgrade) {
            inode.content.fill_caches(|content| content.unmap(0..END), |_| ());
        }
    }
}

impl ContentShadow {
    /// Makes it known to `vfs_tx`, and says whether that is news.
    #[inline]
    pub(super) fn enrol(&mut self, vfs_tx: &VfsTransaction, content: &Content, inode: &Ref<Inode>) -> bool {
        let is_new = self.mapped_files.is_none();
        if is_new {
            let list = self.mapped_files.insert(vfs_tx.mapped.call_once(Arc::default).clone());
            if content.was_mapped {
                list.lock().push(Ref::downgrade(inode));
            }
        }
        is_new
    }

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
        self.unwritten.iter_mut().for_each(|unwritten| unwritten.remove(pages.clone()));
        self.punched.get_or_insert_default().insert(pages);
    }

    /// The pages that the budget has been charged for.
    pub(super) fn charged_pages(&self) -> u64 {
        self.peak_pages.max(self.pages.reservation.pages())
    }

    /// How far below its peak it is.
    pub(super) fn headroom(&self) -> u64 {
        self.charged_pages() - self.pages.reservation.pages()
    }

    pub fn differs_from(&self, content: &Content) -> bool {
        let cuts = self.truncated_to.is_some_and(|cut| cut < content.size);
        cuts || self.punched.is_some()
            || self.unwritten.is_some()
            || !self.pages.slots.is_empty()
            || size_of(content, Some(self)) != content.size
    }

    /// Forgets all that was written, and gives the pages that it was charged for.
    pub(super) fn clear(&mut self) -> u64 {
        let charged = self.charged_pages();
        drop(self.pages.cut(0));
        (self.peak_pages, self.unwritten) = (0, None);
        charged
    }

    /// As [`Content::truncate`].
    pub(super) fn truncate(&mut self, content: &mut Content, size: u64) -> Option<PageSet> {
        if !content.is_cut(self.size.replace(size).unwrap_or(content.size), size) {
            return None;
        }
        self.unwritten.iter_mut().for_each(|unwritten| unwritten.remove(size.div_ceil(PAGE)..END));
        content.unmap(size / PAGE..END);
        self.peak_pages = self.charged_pages();
        lower(&mut self.truncated_to, size);
        self.pages.cut(size.div_ceil(PAGE))
    }
}

impl Payload for Content {
    type Footprint = ByteRanges;
    type Shadow = ContentShadow;

    /// With the first node of its tree of pages.
    const SHADOW_BYTES: usize = core::mem::size_of::<ContentShadow>() + 448;

    fn shadow(&self) -> ContentShadow {
        ContentShadow {
            size: None,
            truncated_to: None,
            punched: None,
            unwritten: None,
            pages: PageSet::new(self.cached.reservation.sb.clone()),
            seals: Seals::empty(),
            mapped_files: None,
            peak_pages: 0,
        }
    }

    /// What is cut off goes first, then the holes, then the preallocations and the pages come in.
    fn publish(
        &mut self,
        shadow: &mut ContentShadow,
        footprint: &ByteRanges,
        others: Shadows<'_, Self>,
    ) -> bool {
        self.note_change();
        if let Some(cut) = shadow.truncated_to {
            let last = self.cached.slots.range(cut.div_ceil(PAGE)..).nth_back(PAGES_AT_ONCE);
            if let Some((&index, _)) = last {
                drop(self.cached.cut(index));
                return false;
            }
            self.size = self.size.max(cut);
            self.truncate(cut);
            shadow.truncated_to = None;
        }
        self.size = shadow.size.unwrap_or(self.size);
        self.seals |= shadow.seals;
        if let Some(punched) = &mut shadow.punched
            && let Some(pages) = punched.at_or_after(0)
        {
            let pages = pages.start..self.cached.end_of_step(pages);
            self.punch(pages.clone());
            punched.remove(pages);
            return false;
        }
        if let Some(unwritten) = &mut shadow.unwritten
            && let Some(pages) = unwritten.pages.at_or_after(0)
        {
            self.preallocate(pages.clone(), core::mem::take(&mut unwritten.count));
            unwritten.pages.remove(pages);
            return false;
        }
        if self.cached.slots.is_empty() && others.is_empty() {
            core::mem::swap(&mut self.cached, &mut shadow.pages);
            return true;
        }
        for (index, slot) in core::iter::from_fn(|| shadow.pages.slots.pop_first()).take(PAGES_AT_ONCE) {
            self.cached.absorb(index, slot, &mut shadow.pages.reservation);
            // A claim may be wider than what was written, but those bytes are as committed in the shadow too.
            for other in others.iter() {
                footprint
                    .written_within(index * PAGE..(index + 1) * PAGE)
                    .for_each(|bytes| self.patch(other, &bytes));
            }
        }
        shadow.pages.slots.is_empty()
    }

    fn discard(&mut self) {
        self.unmap(0..END);
    }
}
