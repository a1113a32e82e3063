//! Keeping work on a large range preemptible: it is done a piece at a time, or after the lock is gone.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::ops::{Deref, Range};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use escrow_sync::cond_resched;

use super::Entries;
use super::pte::{self, ADDRESS, EIGHTH, EIGHTHS, ENTRIES, TOP};
use super::replicas::{Stale, Tables};
use crate::memory::frames;

/// A piece has this many full last-level tables, or more that are sparse.
const PIECE_TABLES: usize = 4;
const PIECE_PAGES: usize = PIECE_TABLES * ENTRIES;
/// Walking this many tables that are nearly empty takes no longer than a piece does.
const SPARSE_TABLES: usize = 128;

static FREEING: AtomicUsize = AtomicUsize::new(0);

/// Whether some thread is partway through freeing many pages, which no address space counts any more.
pub fn is_freeing() -> bool {
    FREEING.load(Relaxed) != 0
}

/// Counts the frames that one job frees. A small job is not preempted, and writes nothing shared.
#[derive(Default)]
pub(super) struct Pace(usize);

impl Pace {
    #[inline]
    pub fn step(&mut self) {
        self.0 += 1;
        if self.0.is_multiple_of(PIECE_PAGES) {
            if self.0 == PIECE_PAGES {
                FREEING.fetch_add(1, Relaxed);
            }
            cond_resched();
        }
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        if self.0 >= PIECE_PAGES {
            FREEING.fetch_sub(1, Relaxed);
        }
    }
}

impl<T: Deref<Target = Tables>> Entries<T> {
    /// As much of `range`, from its start, as is quick to walk. It is empty only if `range` is.
    #[inline]
    pub fn first_piece(&self, range: Range<u64>) -> Range<u64> {
        let is_short = range.end.saturating_sub(range.start) <= PIECE_TABLES as u64 * pte::span(1);
        range.start..if is_short { range.end } else { self.end_of_piece(range) }
    }

    fn end_of_piece(&self, range: Range<u64>) -> u64 {
        let held = self.within_reach(range.clone());
        let tables = self.tables.total(|tally| &tally.tables);
        if held.is_empty() || self.mapped_pages() <= PIECE_PAGES && tables <= SPARSE_TABLES {
            return range.end;
        }
        // SAFETY: the range is in reach.
        unsafe { skip_tables(self.tables.primary.frame, TOP, held, &mut { PIECE_PAGES }) }
            .unwrap_or(range.end)
    }
}

/// Where the first last-level table in `range` starts, after those that may have `pages` between them.
///
/// # Safety
/// `frame` is a user table of `level` that covers `range`, whose pages the caller holds.
unsafe fn skip_tables(frame: u64, level: u32, range: Range<u64>, pages: &mut usize) -> Option<u64> {
    // SAFETY: the caller's promise. Nobody else frees a table that covers any of those pages.
    unsafe {
        pte::in_use(frame, level, range).find_map(|(part, slot)| match level {
            1 if *pages == 0 => Some(part.start),
            1 => {
                *pages = pages.saturating_sub((slot.load(Relaxed) & EIGHTHS).count_ones() as usize * EIGHTH);
                None
            }
            _ => skip_tables(slot.load(Acquire) & ADDRESS, level - 1, part, pages),
        })
    }
}

/// Subtrees that no CPU can reach any more. Dropping it frees them and their pages, preemptibly.
pub struct Detached {
    tables: Arc<Tables>,
    subtrees: Vec<Subtree>,
}

struct Subtree {
    entry: u64,
    level: u32,
    /// A replica's entries own no pages.
    is_primary: bool,
}

impl Detached {
    /// Takes every subtree that lies wholly inside `range`, from the primary and from each replica.
    ///
    /// # Safety
    /// The caller holds the pages of `range`, which is not empty.
    #[cold]
    pub(super) unsafe fn from(tables: &Arc<Tables>, range: Range<u64>) -> Self {
        let (mut subtrees, mut stale) = (Vec::new(), Stale { range: range.clone(), replicas: 0 });
        let replicas = tables.replicas(u64::MAX).map(|(index, replica)| (1 << index, replica));
        for (bit, root) in replicas.chain([(0, &*tables.primary)]) {
            let mut keep = |entry, level| {
                stale.replicas |= bit;
                subtrees.push(Subtree { entry, level, is_primary: bit == 0 });
            };
            // SAFETY: the caller's promise.
            unsafe { cut(root.frame, TOP, range.clone(), &mut keep) };
        }
        tables.shoot_down(stale, true);
        Self { tables: tables.clone(), subtrees }
    }
}

/// # Safety
/// As for [`skip_tables`].
unsafe fn cut(frame: u64, level: u32, range: Range<u64>, keep: &mut impl FnMut(u64, u32)) {
    // SAFETY: the caller's promise.
    for (part, slot) in unsafe { pte::in_use(frame, level, range) } {
        if part.end - part.start == pte::span(level) {
            keep(slot.swap(0, Release), level);
        } else if level > 1 {
            // SAFETY: the entry points to the table that covers `part`.
            unsafe { cut(slot.load(Acquire) & ADDRESS, level - 1, part, keep) };
        }
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        let (mut pace, mut pages, mut tables) = (Pace::default(), 0, 0);
        for &Subtree { entry, level, is_primary } in &self.subtrees {
            let mut free = |level, _, slot: &AtomicU64| {
                let frame = slot.load(Relaxed) & ADDRESS;
                if level != 0 {
                    // SAFETY: every CPU has forgotten the table, and the walk is done with it.
                    unsafe { frames::free(frame) };
                    tables += 1;
                } else if is_primary {
                    // SAFETY: this is the entry's reference, and the entry is visited once.
                    drop(unsafe { frames::from_frame(frame) });
                    pages += 1;
                }
                pace.step();
                Ok::<(), Infallible>(())
            };
            // SAFETY: the subtree is detached, and ours alone.
            let Ok(()) = unsafe { pte::walk_below(entry, level - 1, 0..pte::span(level), &mut free) };
            let Ok(()) = free(level, 0, &AtomicU64::new(entry));
        }
        self.tables.tally().pages.fetch_sub(pages, Relaxed);
        self.tables.tally().tables.fetch_sub(tables, Relaxed);
    }
}
