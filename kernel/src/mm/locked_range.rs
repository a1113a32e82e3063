//! A locked range of an address space: its VMAs, and its entries in the page table.
//!
//! Nothing sleeps while it is locked. Removed VMAs are dropped after the lock is, because the last use
//! of a file may go with them. So are the pages of a large range, because freeing them takes long.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::paging::{Detached, LockedTable};
use escrow_sync::radix::{Guard, NODE_BYTES};

use super::vma::{MappedObject, Mapping};
use super::{AddressSpace, Backing, PAGE, UNLIMITED, Vma, reclaim};
use crate::Result;
use crate::system::Sysctl;

/// A small machine allows fewer, since one call may list them all.
pub static MAX_MAP_COUNT: Sysctl = Sysctl::new(65530, 0..=i32::MAX as u64);

pub(super) struct LockedRange<'a> {
    pub space: &'a AddressSpace,
    /// By page number.
    pub tree: Guard<'a, MappedObject>,
    detached: Vec<Detached>,
}

#[inline]
pub(super) fn pages(range: Range<u64>) -> Range<u64> {
    range.start / PAGE..range.end / PAGE
}

#[inline]
pub(super) fn bytes(pages: Range<u64>) -> Range<u64> {
    pages.start * PAGE..pages.end * PAGE
}

impl AddressSpace {
    /// `range` is whole pages of a program's half of the addresses.
    #[inline]
    pub(super) fn lock(&self, range: Range<u64>) -> LockedRange<'_> {
        LockedRange { space: self, tree: self.memory.lock(pages(range)), detached: Vec::new() }
    }

    pub(super) fn lock_all(&self) -> LockedRange<'_> {
        LockedRange { space: self, tree: self.memory.lock_all(), detached: Vec::new() }
    }

    /// Does what [`LockedRange::put_off_freeing`] left, and says whether there was any. The caller holds no lock.
    #[inline]
    pub(super) fn finish_freeing(&self) -> bool {
        let has_any = self.has_unfreed.load(Relaxed) && self.has_unfreed.swap(false, Relaxed);
        if has_any {
            let unfreed = core::mem::take(&mut *self.unfreed.lock());
            drop(unfreed);
        }
        has_any
    }

    /// For a change that may add VMAs, and adds `added` bytes. `limit` bounds the size of the space.
    #[inline]
    pub(super) fn lock_with_room(
        &self,
        range: Range<u64>,
        added: u64,
        limit: u64,
    ) -> Result<LockedRange<'_>> {
        // No CPU knows the exact size by itself.
        if limit == UNLIMITED {
            let locked = self.lock_to_change(range);
            if locked.has_room() {
                return Ok(locked);
            }
        }
        let mut locked = self.lock_all_to_change();
        locked.require_room(added, limit).map(|()| locked)
    }
}

impl LockedRange<'_> {
    #[inline]
    pub fn table(&self) -> LockedTable<'_> {
        self.space.memory.window(&self.tree)
    }

    /// The nodes are bounded as well as the VMAs, since `fork` copies them all in one call.
    #[inline]
    pub fn has_room(&self) -> bool {
        let (usage, most) = (self.tree.usage(), reclaim::most_for_one_call());
        usage.runs < (MAX_MAP_COUNT.get(None) as usize).min(most / size_of::<Vma>())
            && usage.nodes < most / NODE_BYTES
    }

    /// The whole space is locked.
    pub fn require_room(&mut self, added: u64, limit: u64) -> Result<()> {
        if !self.has_room() {
            self.tree.tidy();
        }
        let fits = self.has_room() && (self.tree.usage().keys * PAGE).saturating_add(added) <= limit;
        if fits { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    #[inline]
    pub fn mapping_at(&self, address: u64) -> Option<Mapping> {
        self.tree.get(address / PAGE)
    }

    /// The lowest VMA in `range`, cut to fit it.
    #[inline]
    pub fn first_in(&self, range: Range<u64>) -> Option<(Range<u64>, Mapping)> {
        self.tree.first_run(pages(range)).map(|(run, mapping)| (bytes(run), mapping))
    }

    /// Lowest first, and cut to fit.
    pub fn overlapping(&self, mut range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Mapping)> {
        core::iter::from_fn(move || self.first_in(range.clone()).inspect(|(run, _)| range.start = run.end))
    }

    /// Lets `change` do what it likes to each VMA in `range`, lowest first.
    pub fn change_each(
        &mut self,
        mut range: Range<u64>,
        mut change: impl FnMut(&mut Self, Range<u64>, Mapping),
    ) {
        while let Some((run, mapping)) = self.first_in(range.clone()) {
            range.start = run.end;
            change(self, run, mapping);
        }
    }

    #[inline]
    pub fn is_free(&self, range: Range<u64>) -> bool {
        self.first_in(range).is_none()
    }

    pub fn require_covered(&self, range: Range<u64>) -> Result<()> {
        let covered: u64 = self.overlapping(range.clone()).map(|(run, _)| run.end - run.start).sum();
        if covered == range.end - range.start { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    /// Leaves the page table as it is. Says whether anything was there.
    #[inline]
    pub fn set(&mut self, range: Range<u64>, mapping: &Mapping) -> bool {
        self.tree.set(pages(range), Some(mapping)) != 0
    }

    /// In place of whatever is there.
    #[inline]
    pub fn insert(&mut self, range: Range<u64>, vma: Vma) {
        let has_such = match vma.backing {
            Backing::SharedFile(_) => Some(&self.space.has_shared_files),
            Backing::SharedMemory(_) => Some(&self.space.has_shared_memory),
            // `exec` has left room below the first thread's.
            Backing::Stack if range.end <= self.space.arenas.top => Some(&self.space.has_growsdown),
            _ => None,
        };
        if let Some(flag) = has_such.filter(|flag| !flag.load(Relaxed)) {
            flag.store(true, Relaxed);
        }
        if vma.is_locked {
            self.space.has_locked_vmas.store(true, Relaxed);
        }
        if self.set(range.clone(), &vma.placed(range.clone(), &self.space.this)) {
            self.unmap(range);
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if self.tree.set(pages(range.clone()), None) != 0 {
            self.space.arenas.note_free(range.end);
            self.unmap(range);
        }
    }

    /// Takes pages out of the page table, and leaves their VMAs.
    #[inline]
    pub fn unmap(&mut self, range: Range<u64>) {
        if let Some(detached) = self.space.memory.unmap(&self.tree, range) {
            self.detached.push(detached);
        }
    }

    /// For a caller that holds some other spin lock, and so could not free a large range preemptibly.
    pub fn put_off_freeing(&mut self) {
        if !self.detached.is_empty() {
            self.space.unfreed.lock().append(&mut self.detached);
            self.space.has_unfreed.store(true, Relaxed);
        }
    }

    /// Takes the pages of some objects out of the page table.
    pub fn drop_pages(&mut self, range: Range<u64>, is_meant: impl Fn(&MappedObject) -> bool) {
        self.change_each(range, |locked, run, mapping| {
            if mapping.object.as_deref().is_some_and(&is_meant) {
                locked.unmap(run);
            }
        });
    }
}
