//! A file's part in write-back and in reclaim. Each takes the file's lock for a bounded number of pages.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use escrow_fs_api::{PageChange, PageData};
use escrow_sync::cond_resched;
use escrow_txn::{ChunkedVec, RangeSet};

use super::content::END;
use super::page_cache::{PAGES_AT_ONCE, PageReservation, StagedPage};
use super::{Content, PAGE};
use crate::{Inode, Superblock};

/// What a snapshot holds for the pages in it, apart from the pages.
pub(crate) struct HeldPages {
    reservation: PageReservation,
    /// In the order of the change set.
    staged: ChunkedVec<Arc<StagedPage>>,
}

impl HeldPages {
    pub fn new(sb: Arc<Superblock>) -> Self {
        Self { reservation: PageReservation::none(sb), staged: ChunkedVec::default() }
    }

    pub fn take_staged(&mut self) -> impl Iterator<Item = Arc<StagedPage>> + use<> {
        core::mem::take(&mut self.staged).into_chunks().flatten()
    }
}

/// How a file's data has changed since the last snapshot.
pub(crate) struct DirtyData {
    pub size: u64,
    pub truncated_to: Option<u64>,
    pub holes: Vec<Range<u64>>,
    pub unwritten: Vec<Range<u64>>,
    pub pages: Vec<PageChange>,
}

impl Content {
    /// Copies some of the dirty pages in `range`, and gives the index after the last that it looked at.
    fn take_pages(&mut self, range: Range<u64>, pages: &mut Vec<PageChange>, held: &mut HeldPages) -> u64 {
        let end = self.cached.end_of_step(range.clone());
        self.revoke_stores(range.start..end);
        for (&index, slot) in self.cached.slots.range_mut(range.start..end).filter(|(_, slot)| slot.dirty) {
            let data = match (&slot.staged, &slot.page) {
                (Some(page), _) => {
                    held.staged.push(page.clone());
                    PageData::Staged(page.ticket)
                }
                (None, Some(page)) if slot.fresh => PageData::Fresh(page.clone()),
                (None, Some(page)) => PageData::InPlace(page.clone()),
                (None, None) => continue,
            };
            (slot.dirty, slot.fresh, slot.reserved) = (false, false, false);
            pages.push(PageChange { index, data });
        }
        end
    }
}

impl Inode {
    /// Hands over what is dirty, while nothing can change it. The pages stay cached for as long as they are held.
    pub(crate) fn take_dirty_data(&self, held: &mut HeldPages) -> DirtyData {
        let (mut data, dirty, slots) = self.content.with_committed(|content| {
            let (size, truncated_to) = (content.size, content.truncated_to.take());
            let mut data =
                DirtyData { size, truncated_to, holes: Vec::new(), unwritten: Vec::new(), pages: Vec::new() };
            if let Some(punched) = &mut content.punched {
                let end = if self.sb.fs.can_preallocate() { END } else { size.div_ceil(PAGE) };
                data.holes.extend(core::mem::take(&mut punched.since_the_last_snapshot).within(0..end));
                data.unwritten.extend(core::mem::take(&mut punched.unwritten).pages.within(0..END));
                data.unwritten.reverse();
            }
            content.has_stored_map &= truncated_to.is_none();
            (data, core::mem::take(&mut content.cached.dirty), content.cached.slots.len())
        });
        if dirty.is_empty() {
            return data;
        }
        let count: u64 = dirty.within(0..END).map(|range| (cond_resched(), range.end - range.start).1).sum();
        data.pages.reserve_exact(slots.min(count as usize));
        let mut next = 0;
        while let Some(Range { start, end }) = dirty.at_or_after(next) {
            next = self
                .content
                .with_committed(|content| content.take_pages(start.max(next)..end, &mut data.pages, held));
            cond_resched();
        }
        self.content
            .with_committed(|content| held.reservation.take(&mut content.cached.reservation, u64::MAX));
        data
    }

    /// The disk now has `pages`, and this size. `staged` goes on from [`HeldPages::take_staged`].
    pub(crate) fn data_stored(
        &self,
        size: u64,
        pages: Vec<PageChange>,
        staged: &mut impl Iterator<Item = Arc<StagedPage>>,
    ) {
        self.content.with_committed(|content| {
            content.stored_pages = size.min(content.truncated_to.unwrap_or(END)).div_ceil(PAGE);
            content.has_stored_map = true;
            content
                .punched
                .take_if(|it| it.since_the_last_snapshot.is_empty() && it.unwritten.pages.is_empty());
            if let Some(punched) = &mut content.punched {
                punched.all = RangeSet::clone(&punched.since_the_last_snapshot);
            }
        });
        if !pages.is_empty() {
            self.sb.inodes.set_has_pages(self, true);
        }
        for (count, PageChange { index, data }) in pages.into_iter().enumerate() {
            if let Some(staged) = matches!(data, PageData::Staged(_)).then(|| staged.next()).flatten() {
                staged.committed.store(true, SeqCst);
                self.content.with_committed(|content| {
                    if let Some(slot) = content.cached.slots.get_mut(&index)
                        && slot.staged.take_if(|held| Arc::ptr_eq(held, &staged)).is_some()
                        && slot.page.is_none()
                    {
                        content.cached.slots.remove(&index);
                        content.generation += 1;
                    }
                });
            }
            if count % PAGES_AT_ONCE == PAGES_AT_ONCE - 1 {
                cond_resched();
            }
        }
    }

    /// Drops up to `wanted` clean pages, unless the file has been used since it was last asked.
    pub(crate) fn evict_pages(&self, wanted: usize) -> usize {
        let is_idle = self.content.view(None, |content, _| !content.take_recently_used());
        let (mut freed, mut next) = (0, if is_idle { 0 } else { END });
        while next != END && freed < wanted {
            self.content.with_committed(|content| {
                let end = content.cached.end_of_step(next..END);
                let count = content.cached.evict(next..end, wanted - freed);
                content.generation += count as u64;
                (freed, next) = (freed + count, end);
            });
            cond_resched();
        }
        // Under the file's lock, so that a page that comes later is noted later.
        self.content.view(None, |content, _| {
            if content.cached.slots.is_empty() {
                self.sb.inodes.set_has_pages(self, false);
            }
        });
        freed
    }

    pub(crate) fn pages_in_memory(&self) -> usize {
        let (mut count, mut next) = (0, 0);
        while next != END {
            self.content.view(None, |content, _| {
                let end = content.cached.end_of_step(next..END);
                count +=
                    content.cached.slots.range(next..end).filter(|(_, slot)| slot.page.is_some()).count();
                next = end;
            });
            cond_resched();
        }
        count
    }
}
