//! Reading and changing the entries of some pages.

use alloc::vec::Vec;
use core::convert::Infallible;
use core::mem::{self, ManuallyDrop};
use core::ops::{Deref, Range};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use escrow_sync::{OutOfMemory, Page};
use smallvec::SmallVec;

use super::pte::{self, ADDRESS, EIGHTH, PRESENT, RECLAIMABLE, USERS, WRITABLE};
use super::replicas::{Stale, Tables};
use super::{Access, PageTable};
use crate::memory::{PAGE, frames};

/// A space with fewer tables than this keeps its empty ones, if freeing them would wake an idle CPU.
const FEW_TABLES: usize = 256;

/// It *holds* the pages in its reach: nobody else reads or changes their entries, in any replica. Beyond
/// its reach it finds nothing and has no room.
pub struct Entries<T: Deref<Target = Tables>> {
    pub(super) tables: T,
    pub(super) reach: Range<u64>,
    /// What has changed since the last `flush`.
    pub(super) stale: Stale,
}

/// The page of an entry in use, without taking the entry's reference.
///
/// # Safety
/// The entry keeps its reference while the result is used.
#[inline]
unsafe fn borrow(entry: u64) -> ManuallyDrop<Page> {
    // SAFETY: the entry's frame came from `into_frame`, and the result is never dropped.
    ManuallyDrop::new(unsafe { frames::from_frame(entry & ADDRESS) })
}

impl<T: Deref<Target = Tables>> Entries<T> {
    /// In the whole table.
    pub fn mapped_pages(&self) -> usize {
        self.tables.total(|tally| &tally.pages)
    }

    /// Replaces any entry.
    #[inline]
    pub fn map(&mut self, address: u64, page: Page, access: Access) -> Result<(), OutOfMemory> {
        self.map_with(address, page, access, 0)
    }

    /// The same for a page that a file can supply again, which [`sweep`](Self::sweep) may therefore drop.
    #[inline]
    pub fn map_reclaimable(&mut self, address: u64, page: Page, access: Access) -> Result<(), OutOfMemory> {
        self.map_with(address, page, access, RECLAIMABLE)
    }

    fn map_with(&mut self, address: u64, page: Page, access: Access, bits: u64) -> Result<(), OutOfMemory> {
        let (tables, slot) = (&*self.tables, Self::create(&self.tables, &self.reach, address)?);
        let old = slot.load(Relaxed);
        slot.store(access.entry_for(frames::into_frame(page)) | bits, Release);
        // SAFETY: the page is in reach. The old entry's reference is dropped once no CPU can use it.
        unsafe {
            if old == 0 {
                tables.tally().pages.fetch_add(1, Relaxed);
            } else {
                tables.revoke(address & !(PAGE - 1), old, &mut self.stale);
                tables.shoot_down(mem::take(&mut self.stale), false);
                drop(frames::from_frame(old & ADDRESS));
            }
            tables.copy_here(address, slot)
        }
    }

    pub fn get(&self, address: u64) -> Option<(Page, Access)> {
        let entry = self.find(address)?.load(Relaxed);
        // SAFETY: the page is held, so the entry stays.
        Some((Page::clone(&*unsafe { borrow(entry) }), Access::of(entry)))
    }

    /// Shows `visit` each page that is mapped in `range`, and whether it is reclaimable.
    pub fn inspect(&mut self, range: Range<u64>, mut visit: impl FnMut(&Page, bool)) {
        let Ok(()) = self.each_page::<core::convert::Infallible>(range, |_, entry| {
            // SAFETY: the entry keeps its reference.
            visit(&*unsafe { borrow(entry) }, entry & RECLAIMABLE != 0);
            Ok(entry)
        });
    }

    /// `None` if the page is not mapped.
    #[inline]
    pub fn access(&self, address: u64) -> Option<Access> {
        self.find(address).map(|slot| Access::of(slot.load(Relaxed)))
    }

    #[inline]
    pub fn is_mapped(&self, address: u64) -> bool {
        self.find(address).is_some()
    }

    /// The lowest page in `range` that is mapped, and that no file could supply again.
    pub fn first_unreclaimable(&mut self, range: Range<u64>) -> Option<u64> {
        self.each_page(
            range,
            |address, entry| if entry & RECLAIMABLE == 0 { Err(address) } else { Ok(entry) },
        )
        .err()
    }

    /// Lets this CPU use a page that is mapped, if a sweep has aged the entry or its replica lacks it.
    pub fn use_here(&mut self, address: u64) -> Result<(), OutOfMemory> {
        let Some(slot) = self.find(address) else { return Ok(()) };
        let entry = slot.load(Relaxed);
        if entry & PRESENT == 0 && Access::of(entry) != Access::default() {
            slot.store(entry | PRESENT, Release);
        }
        // SAFETY: `find` keeps within reach.
        unsafe { self.tables.copy_here(address, slot) }
    }

    /// Allows writing if the entry holds the page's only reference. The page is then no longer reclaimable.
    ///
    /// Granting a right needs no shootdown. A CPU may fault once on its old translation, and that fault
    /// discards it.
    pub fn make_writable_if_unique(&mut self, address: u64) -> bool {
        let Some(slot) = self.find(address) else { return false };
        let entry = slot.load(Relaxed);
        // SAFETY: the entry keeps its reference.
        let is_unique = unsafe { borrow(entry) }.is_unique();
        if is_unique {
            slot.store(entry & !RECLAIMABLE | PRESENT | WRITABLE, Release);
        }
        is_unique
    }

    /// Also frees the tables that lie wholly inside `range`.
    pub fn unmap(&mut self, range: Range<u64>) {
        let mut pages = SmallVec::<[Page; 8]>::new();
        let Ok(()) = self.each_page::<Infallible>(range.clone(), |_, entry| {
            // SAFETY: the entry is cleared, so its reference moves here.
            pages.push(unsafe { frames::from_frame(entry & ADDRESS) });
            Ok(0)
        });
        self.tables.tally().pages.fetch_sub(pages.len() as isize, Relaxed);
        let range = self.within_reach(range);
        if range.end - range.start >= pte::span(1) {
            self.free_tables(range);
        }
        self.flush();
    }

    /// `range` is in reach, and has no pages. A replica that had none there is left alone.
    fn free_tables(&mut self, range: Range<u64>) {
        let (tables, mut detached) = (&*self.tables, Vec::new());
        if tables.primary.is_only_lazy_elsewhere() && tables.total(|tally| &tally.tables) < FEW_TABLES {
            return;
        }
        let mut detach = |level, start, slot: &AtomicU64| {
            if range.start <= start && start + pte::span(level) <= range.end {
                detached.push(slot.swap(0, Release) & ADDRESS);
            }
            Ok::<(), Infallible>(())
        };
        for root in tables.replicas(self.stale.replicas).map(|(_, replica)| replica).chain([&*tables.primary])
        {
            // SAFETY: the range is in reach.
            let Ok(()) = unsafe { pte::walk(root.frame, range.clone(), &mut detach) };
        }
        if !detached.is_empty() {
            tables.shoot_down(mem::take(&mut self.stale), true);
            tables.tally().tables.fetch_sub(detached.len() as isize, Relaxed);
            // SAFETY: the tables are detached, and every CPU has forgotten them.
            detached.into_iter().for_each(|frame| unsafe { frames::free(frame) });
        }
    }

    /// Being `Send`, `change` cannot have another window on these pages.
    pub fn protect(&mut self, range: Range<u64>, change: impl Fn(Access) -> Access + Send) {
        let Ok(()) = self.each_page::<Infallible>(range, |_, old| {
            Ok(change(Access::of(old)).entry_for(old & ADDRESS) | old & RECLAIMABLE)
        });
        self.flush();
    }

    /// Copies the entries in `range` to `child`. With `copy_on_write` both sides lose write access, which
    /// binds this table's CPUs only after [`flush`](Self::flush). That is due after a failure too.
    pub fn share_with(
        &mut self,
        child: &mut PageTable,
        range: Range<u64>,
        copy_on_write: bool,
    ) -> Result<(), OutOfMemory> {
        // The eighth of a last-level table that the child is filling, by its number in the address space.
        const PART: u64 = EIGHTH as u64 * PAGE;
        let (mut current, mut added): (Option<(u64, *const AtomicU64)>, _) = (None, 0);
        let result = self.each_page(range, |address, mut entry| {
            if copy_on_write && entry & WRITABLE != 0 {
                entry = Access { write: false, ..Access::of(entry) }.entry_for(entry & ADDRESS);
            }
            let number = address / PART;
            let table = match current {
                Some((known, table)) if known == number => table,
                _ => {
                    let first = PageTable::create(&child.tables, &child.reach, number * PART)?;
                    current.insert((number, first)).1
                }
            };
            // SAFETY: the entry keeps its reference. The child's table is a whole frame in the direct
            // map, and mapping frees no table.
            let (page, target) = unsafe {
                let table = table.expose_provenance() as *const AtomicU64;
                (Page::clone(&borrow(entry)), &*table.add(pte::index(address, 0) % EIGHTH))
            };
            if target.load(Relaxed) != 0 {
                return child.map(address, page, Access::of(entry)).map(|()| entry);
            }
            target.store(entry & !ADDRESS | frames::into_frame(page), Release);
            added += 1;
            Ok(entry)
        });
        child.tables.tally().pages.fetch_add(added, Relaxed);
        result
    }

    /// Finishes the shootdown that [`share_with`](Self::share_with) put off.
    #[inline]
    pub fn flush(&mut self) {
        if !self.stale.range.is_empty() {
            self.tables.shoot_down(mem::take(&mut self.stale), false);
        }
    }

    /// Moves the entries in `from` so that it starts at `to`, replacing those that they land on. The
    /// ranges may overlap. A failure moves nothing.
    pub fn move_range(&mut self, from: Range<u64>, to: u64) -> Result<(), OutOfMemory> {
        let from = self.within_reach(from);
        let target = |address: u64| (to & !(PAGE - 1)).saturating_add(address - from.start);
        let mut moving = Vec::new();
        self.each_page(from.clone(), |address, entry| {
            moving.try_reserve(1).map_err(|_| OutOfMemory)?;
            moving.push((address, entry));
            Ok(entry)
        })?;
        for &(address, _) in &moving {
            Self::create(&self.tables, &self.reach, target(address))?;
        }

        let Ok(()) = self.each_page::<Infallible>(from.clone(), |_, _| Ok(0));
        let mut replaced = Vec::new();
        for &(address, entry) in &moving {
            let old = Self::create(&self.tables, &self.reach, target(address))?.swap(entry, Release);
            if old != 0 {
                // SAFETY: the page is in reach, and this was the old entry's reference.
                unsafe {
                    self.tables.revoke(target(address), old, &mut self.stale);
                    replaced.push(frames::from_frame(old & ADDRESS));
                }
            }
        }
        self.flush();
        self.tables.tally().pages.fetch_sub(replaced.len() as isize, Relaxed);
        Ok(())
    }

    #[inline]
    pub(super) fn within_reach(&self, range: Range<u64>) -> Range<u64> {
        let (start, end) = (range.start.max(self.reach.start), range.end.min(self.reach.end));
        if start < end { start & !(PAGE - 1)..end.next_multiple_of(PAGE) } else { 0..0 }
    }

    /// The primary's entry for `address`, if it is in use.
    #[inline]
    fn find(&self, address: u64) -> Option<&AtomicU64> {
        if !self.reach.contains(&address) {
            return None;
        }
        // SAFETY: the user half has no huge pages, and only one who holds all of a table's pages frees it.
        unsafe { pte::find(self.tables.primary.frame, address) }.filter(|slot| slot.load(Relaxed) != 0)
    }

    #[inline]
    fn create<'a>(
        tables: &'a Tables,
        reach: &Range<u64>,
        address: u64,
    ) -> Result<&'a AtomicU64, OutOfMemory> {
        if !reach.contains(&address) {
            return Err(OutOfMemory);
        }
        // SAFETY: the page is in reach.
        unsafe { tables.create(&tables.primary, address) }
    }

    /// `visit` sees each entry without its [`USERS`], and gives its new value. Those that differ become stale.
    #[inline]
    pub(super) fn each_page<E>(
        &mut self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, u64) -> Result<u64, E>,
    ) -> Result<(), E> {
        let range = self.within_reach(range);
        let (tables, stale) = (&*self.tables, &mut self.stale);
        let mut change = |level, address, slot: &AtomicU64| {
            if level == 0 {
                let old = slot.load(Relaxed);
                let new = visit(address, old & !USERS)?;
                if new != old & !USERS {
                    slot.store(new, Release);
                    // SAFETY: the page is in reach.
                    unsafe { tables.revoke(address, old, stale) };
                }
            }
            Ok(())
        };
        let frame = tables.primary.frame;
        // SAFETY: the range is in reach.
        if range.is_empty() { Ok(()) } else { unsafe { pte::walk(frame, range, &mut change) } }
    }
}

impl<T: Deref<Target = Tables>> Drop for Entries<T> {
    #[inline]
    fn drop(&mut self) {
        self.flush();
    }
}
