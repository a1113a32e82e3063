//! The user half of an address space.
//!
//! Each entry owns one reference to its page, and gives it up only after no CPU can use the old
//! translation. An address stands for the page that contains it, and a range for every page that it
//! touches. Nothing is ever mapped at or above [`USER_END`].

pub(crate) mod entry;
pub(crate) mod tlb;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::mem::{self, ManuallyDrop};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use entry::{ADDRESS, ENTRIES, EXECUTABLE, OWNED, PRESENT, READABLE, TOP, USED, USER, USER_TABLE, WRITABLE};
use escrow_sync::{OutOfMemory, Page};
use tlb::Root;

use crate::memory::PAGE;
use crate::memory::frames::{self, Reserve};
use crate::user::USER_END;

/// With all three false, the page stays in the table but nothing can touch it, not even a user copy.
/// Otherwise the hardware allows reading, whatever `read` says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub execute: bool,
}

impl Access {
    #[inline]
    fn of(entry: u64) -> Self {
        Self { read: entry & READABLE != 0, write: entry & WRITABLE != 0, execute: entry & EXECUTABLE != 0 }
    }

    #[inline]
    fn entry_for(self, frame: u64) -> u64 {
        let when = |wanted: bool, bits| if wanted { bits } else { 0 };
        (frame | OWNED | USER | USED)
            | when(self.read, PRESENT | READABLE)
            | when(self.write, PRESENT | WRITABLE)
            | when(self.execute, PRESENT | EXECUTABLE)
            | when(!self.execute, entry::no_execute())
    }
}

/// The right to run on a table. After the table is dropped, it stands for an empty one.
#[derive(Clone)]
pub struct Handle(Arc<Root>);

impl Handle {
    /// Makes user code and user copies on this CPU go through the table.
    #[inline]
    pub fn activate(&self) {
        self.0.activate();
    }
}

pub struct PageTable {
    root: Arc<Root>,
    mapped: usize,
    /// What `share_with` has write-protected since the last `flush`.
    unflushed: Stale,
}

/// The smallest range that covers some outdated translations.
#[derive(Default)]
struct Stale(Range<u64>);

impl Stale {
    #[inline]
    fn add(&mut self, address: u64) {
        let Range { start, end } = self.0;
        self.0 = if start == end { address } else { start.min(address) }..end.max(address + PAGE);
    }

    fn shoot_down(self, root: &Root) {
        if !self.0.is_empty() {
            root.shoot_down(self.0, false);
        }
    }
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

fn whole_pages(range: Range<u64>) -> Range<u64> {
    let end = range.end.min(USER_END);
    if range.start < end { range.start & !(PAGE - 1)..end.next_multiple_of(PAGE) } else { 0..0 }
}

impl PageTable {
    pub fn new() -> Result<Self, OutOfMemory> {
        Ok(Self { root: Root::new()?, mapped: 0, unflushed: Stale::default() })
    }

    pub fn handle(&self) -> Handle {
        Handle(self.root.clone())
    }

    pub fn mapped_pages(&self) -> usize {
        self.mapped
    }

    /// Replaces any entry. There is no room at or above [`USER_END`].
    pub fn map(&mut self, address: u64, page: Page, access: Access) -> Result<(), OutOfMemory> {
        let slot = self.create(address)?;
        let old = slot.load(Relaxed);
        slot.store(access.entry_for(frames::into_frame(page)), Release);
        if old == 0 {
            self.mapped += 1;
        } else {
            self.root.shoot_down(whole_pages(address..address + 1), false);
            // SAFETY: this was the old entry's reference.
            drop(unsafe { frames::from_frame(old & ADDRESS) });
        }
        Ok(())
    }

    pub fn get(&self, address: u64) -> Option<(Page, Access)> {
        let entry = self.find(address)?.load(Relaxed);
        // SAFETY: entries change only through `&mut self`.
        Some((Page::clone(&*unsafe { borrow(entry) }), Access::of(entry)))
    }

    pub fn is_mapped(&self, address: u64) -> bool {
        self.find(address).is_some()
    }

    /// Allows writing if the entry holds the page's only reference.
    ///
    /// Granting a right needs no shootdown. Another CPU may fault once on its old translation, and that
    /// fault discards it.
    pub fn make_writable_if_unique(&mut self, address: u64) -> bool {
        let Some(slot) = self.find(address) else { return false };
        let entry = slot.load(Relaxed);
        // SAFETY: the entry keeps its reference.
        let is_unique = unsafe { borrow(entry) }.is_unique();
        if is_unique {
            slot.store(entry | PRESENT | WRITABLE, Release);
        }
        is_unique
    }

    /// Also frees the tables that lie wholly inside `range`.
    pub fn unmap(&mut self, range: Range<u64>) {
        let range = whole_pages(range);
        let (mut stale, mut pages, mut tables) = (Stale::default(), Vec::new(), Vec::new());
        let Ok(()) = self.walk::<Infallible>(range.clone(), |level, start, slot| {
            let frame = slot.load(Relaxed) & ADDRESS;
            if level == 0 {
                // SAFETY: the entry is cleared below, so its reference moves here.
                pages.push(unsafe { frames::from_frame(frame) });
                stale.add(start);
            } else if range.start <= start && start + entry::span(level) <= range.end {
                tables.push(frame);
            } else {
                return Ok(());
            }
            slot.store(0, Release);
            Ok(())
        });
        if tables.is_empty() {
            stale.shoot_down(&self.root)
        } else {
            self.root.shoot_down(range, true)
        }
        self.mapped -= pages.len();
        // SAFETY: the tables are detached, and every CPU has forgotten them.
        tables.into_iter().for_each(|frame| unsafe { frames::free(frame) });
    }

    pub fn protect(&mut self, range: Range<u64>, change: impl Fn(Access) -> Access) {
        let mut stale = Stale::default();
        let Ok(()) = self.each_page::<Infallible>(range, |address, slot| {
            let old = slot.load(Relaxed);
            let new = change(Access::of(old)).entry_for(old & ADDRESS);
            if new != old {
                slot.store(new, Release);
                stale.add(address);
            }
            Ok(())
        });
        stale.shoot_down(&self.root);
    }

    /// Copies the entries in `range` to `child`. With `copy_on_write` both sides lose write access, which
    /// binds this table's CPUs only after [`flush`](Self::flush). That is due after a failure too.
    pub fn share_with(
        &mut self,
        child: &mut PageTable,
        range: Range<u64>,
        copy_on_write: bool,
    ) -> Result<(), OutOfMemory> {
        let mut stale = mem::take(&mut self.unflushed);
        // The child's last-level table in use, by its number in the address space.
        let mut current: Option<(u64, *const AtomicU64)> = None;
        let result = self.each_page(range, |address, slot| {
            let mut entry = slot.load(Relaxed);
            if copy_on_write && entry & WRITABLE != 0 {
                entry = Access { write: false, ..Access::of(entry) }.entry_for(entry & ADDRESS);
                slot.store(entry, Release);
                stale.add(address);
            }
            let number = address / entry::span(1);
            let table = match current {
                Some((known, table)) if known == number => table,
                _ => current.insert((number, child.create(number * entry::span(1))?)).1,
            };
            // SAFETY: the entry keeps its reference. The child's table is a whole frame in the direct
            // map, and mapping frees no table.
            let (page, target) = unsafe {
                let table = table.expose_provenance() as *const AtomicU64;
                (Page::clone(&borrow(entry)), &*table.add(entry::index(address, 0)))
            };
            if target.load(Relaxed) != 0 {
                return child.map(address, page, Access::of(entry));
            }
            target.store(entry & !ADDRESS | frames::into_frame(page), Release);
            child.mapped += 1;
            Ok(())
        });
        self.unflushed = stale;
        result
    }

    /// Finishes the shootdown that [`share_with`](Self::share_with) put off.
    pub fn flush(&mut self) {
        mem::take(&mut self.unflushed).shoot_down(&self.root);
    }

    /// Moves the entries in `from` so that it starts at `to`, replacing those that they land on. The
    /// ranges may overlap. A failure moves nothing.
    pub fn move_range(&mut self, from: Range<u64>, to: u64) -> Result<(), OutOfMemory> {
        let from = whole_pages(from);
        let target = |address: u64| (to & !(PAGE - 1)).saturating_add(address - from.start);
        let mut moving = Vec::new();
        self.each_page(from.clone(), |address, slot| {
            moving.try_reserve(1).map_err(|_| OutOfMemory)?;
            moving.push((address, slot.load(Relaxed)));
            Ok(())
        })?;
        for &(address, _) in &moving {
            self.create(target(address))?;
        }

        let (mut stale, mut replaced) = (Stale::default(), Vec::new());
        for &(address, _) in &moving {
            self.create(address)?.store(0, Release);
            stale.add(address);
        }
        for &(address, entry) in &moving {
            let old = self.create(target(address))?.swap(entry, Release);
            if old != 0 {
                // SAFETY: this was the old entry's reference.
                replaced.push(unsafe { frames::from_frame(old & ADDRESS) });
                stale.add(target(address));
            }
        }
        stale.shoot_down(&self.root);
        self.mapped -= replaced.len();
        Ok(())
    }

    /// The entry for `address`, if it is in use.
    #[inline]
    fn find(&self, address: u64) -> Option<&AtomicU64> {
        if address >= USER_END {
            return None;
        }
        // SAFETY: the user half has no huge pages, and tables are freed only through `&mut self`.
        unsafe { entry::find(self.root.frame, address) }.filter(|slot| slot.load(Relaxed) != 0)
    }

    #[inline]
    fn create(&mut self, address: u64) -> Result<&AtomicU64, OutOfMemory> {
        if address >= USER_END {
            return Err(OutOfMemory);
        }
        // SAFETY: as in `find`, and `&mut self` keeps other writers out.
        unsafe { entry::create(self.root.frame, address, 0, USER_TABLE, Reserve::Keep) }
    }

    fn walk<E>(
        &mut self,
        range: Range<u64>,
        mut visit: impl FnMut(u32, u64, &AtomicU64) -> Result<(), E>,
    ) -> Result<(), E> {
        let range = whole_pages(range);
        if range.is_empty() {
            return Ok(());
        }
        // SAFETY: the range is in the user half, and `&mut self` keeps other writers out.
        unsafe { entry::walk(self.root.frame, TOP, range, &mut visit) }
    }

    fn each_page<E>(
        &mut self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, &AtomicU64) -> Result<(), E>,
    ) -> Result<(), E> {
        self.walk(range, |level, address, slot| if level == 0 { visit(address, slot) } else { Ok(()) })
    }
}

impl Drop for PageTable {
    /// Frees the pages now. The few frames of the tree itself go with the root, once no CPU has it loaded.
    fn drop(&mut self) {
        let mut subtrees = Vec::new();
        for slot in self.root.table()[..ENTRIES / 2].iter().filter(|slot| slot.load(Relaxed) != 0) {
            subtrees.push(slot.swap(0, Release) & ADDRESS);
        }
        // This CPU is likely to switch tables next, which makes a flush now a waste.
        if self.root.is_loaded_here() {
            tlb::go_lazy();
        }
        self.root.shoot_down(0..USER_END, false);

        let mut retired = self.root.retired.lock();
        for subtree in subtrees {
            let mut release = |level, _, slot: &AtomicU64| {
                let frame = slot.load(Relaxed) & ADDRESS;
                match level {
                    // SAFETY: no CPU uses the entry any more, and it is visited once.
                    0 => drop(unsafe { frames::from_frame(frame) }),
                    _ => retired.push(frame),
                }
                Ok::<(), Infallible>(())
            };
            // SAFETY: the subtree is detached, and ours alone.
            let Ok(()) = unsafe { entry::walk(subtree, TOP - 1, 0..entry::span(TOP), &mut release) };
            retired.push(subtree);
        }
    }
}

/// Returns once every CPU has passed a full memory barrier, as each does to answer a flush.
pub fn fence_every_cpu() {
    tlb::flush_everywhere();
}
