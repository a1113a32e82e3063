//! The user half of an address space.
//!
//! Each entry of the primary table owns one reference to its page, and gives it up only after no CPU can
//! use the old translation. An address stands for the page that contains it, and a range for every page
//! that it touches. Nothing is ever mapped at or above [`USER_END`].

mod aging;
mod large_ranges;
mod page_table;
pub(crate) mod pte;
mod replicas;
mod space;
pub(crate) mod tlb;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::ops::Deref;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use escrow_sync::OutOfMemory;
use large_ranges::Pace;
pub use large_ranges::{Detached, is_freeing};
pub use page_table::Entries;
use pte::{ADDRESS, ENTRIES, EXECUTABLE, OWNED, PRESENT, READABLE, TOP, USED, USER, WRITABLE};
pub use replicas::{Replication, TableHandle};
use replicas::{Stale, Tables};
use smallvec::SmallVec;
pub use space::Space;
use tlb::Root;
pub use tlb::shootdowns_of;

use crate::memory::frames;
use crate::user::USER_END;

/// An idle CPU may keep a dead root for ever, so more of its tables than this are worth an interrupt.
const MAX_RETIRED: usize = 64;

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
            | when(!self.execute, pte::no_execute())
    }
}

/// A whole table, which has one user at a time.
pub type PageTable = Entries<Owned>;
/// The locked part of a [`Space`]'s table.
pub type LockedTable<'a> = Entries<space::Borrowed<'a>>;

pub struct Owned(Arc<Tables>);

impl Deref for Owned {
    type Target = Tables;

    #[inline]
    fn deref(&self) -> &Tables {
        &self.0
    }
}

impl PageTable {
    pub fn new() -> Result<Self, OutOfMemory> {
        Ok(Self { tables: Owned(Tables::new()?), reach: 0..USER_END, stale: Stale::default() })
    }

    pub fn handle(&self) -> TableHandle {
        TableHandle(self.tables.0.clone())
    }
}

impl Drop for Owned {
    /// Frees the pages now. The few frames of each tree go with its root, once no CPU has that loaded.
    fn drop(&mut self) {
        self.replicas(u64::MAX).for_each(|(_, replica)| empty(replica, |_| {}));
        // SAFETY: no CPU uses the entry any more, and it is visited once.
        empty(&self.primary, |frame| drop(unsafe { frames::from_frame(frame) }));
    }
}

/// Detaches all that is under `root`, which nobody else is changing, and shows `release` each page.
/// A root is emptied only once.
fn empty(root: &Root, mut release: impl FnMut(u64)) {
    let mut subtrees = SmallVec::<[u64; 4]>::new();
    for slot in root.table()[..ENTRIES / 2].iter().filter(|slot| slot.load(Relaxed) != 0) {
        subtrees.push(slot.swap(0, Release));
    }
    // This CPU is likely to switch tables next, which makes a flush now a waste.
    if root.is_loaded_here() {
        tlb::go_lazy();
    }
    tlb::flush_others(root.outdate(0..USER_END, false));

    let (mut retired, mut pace) = (Vec::new(), Pace::default());
    for subtree in subtrees {
        let mut visit = |level, _, slot: &AtomicU64| {
            let frame = slot.load(Relaxed) & ADDRESS;
            if level == 0 {
                release(frame)
            } else {
                retired.push(frame)
            }
            pace.step();
            Ok::<(), Infallible>(())
        };
        // SAFETY: the subtree is detached, and ours alone.
        let Ok(()) = unsafe { pte::walk_below(subtree, TOP - 1, 0..pte::span(TOP), &mut visit) };
        retired.push(subtree & ADDRESS);
    }
    if retired.len() > MAX_RETIRED {
        tlb::flush_others(root.outdate(0..USER_END, true));
        for frame in retired {
            // SAFETY: the tables are detached, and every CPU has forgotten them.
            unsafe { frames::free(frame) };
            pace.step();
        }
    } else {
        *root.retired.lock() = retired;
    }
}

/// Returns once every CPU has passed a full memory barrier, as each does to answer a flush.
pub fn fence_every_cpu() {
    tlb::flush_everywhere();
}
