//! Choosing addresses for new mappings.
//!
//! They go downwards from a top that `exec` chose. Once a space has several threads, each CPU starts from
//! a top of its own, so far from the next that they share no low node of the tree and no low page table.

use alloc::boxed::Box;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::cpu;
use spin::Once;

use super::locked_range::{LockedRange, pages};
use super::{LOWEST_ADDRESS, PAGE};
use crate::Result;

/// A CPU that needs more goes on into the arenas below.
const ARENA_BYTES: u64 = 16 << 30;

pub(super) struct Arenas {
    pub top: u64,
    /// No gap above this is worth searching.
    search_from: AtomicU64,
    /// The same for each CPU's arena. They begin one arena below the top.
    by_cpu: Once<Box<[CachePadded]>>,
}

#[repr(align(64))]
struct CachePadded(AtomicU64);

impl Arenas {
    pub fn below(top: u64) -> Self {
        Self { top, search_from: top.into(), by_cpu: Once::new() }
    }

    pub fn for_child(&self) -> Self {
        Self { search_from: self.search_from.load(Relaxed).into(), ..Self::below(self.top) }
    }

    pub fn spread(&self) {
        self.by_cpu.call_once(|| (0..cpu::count()).map(|cpu| CachePadded(self.top_of(cpu).into())).collect());
    }

    fn top_of(&self, cpu: usize) -> u64 {
        self.top.saturating_sub((cpu as u64 + 1) * ARENA_BYTES)
    }

    /// The addresses just below `end` are free again.
    #[inline]
    pub fn note_free(&self, end: u64) {
        let end = end.min(self.top);
        let owner = (((self.top - end) / ARENA_BYTES) as usize).checked_sub(1);
        let arena = owner.and_then(|cpu| self.by_cpu.get()?.get(cpu));
        let search_from = arena.map_or(&self.search_from, |line| &line.0);
        if search_from.load(Relaxed) < end {
            search_from.fetch_max(end, Relaxed);
        }
    }
}

/// What these find is free for certain only if the whole space is locked.
impl LockedRange<'_> {
    #[inline]
    pub fn gap_below(&self, top: u64, len: u64) -> Result<u64> {
        let page = self.tree.find_gap(pages(LOWEST_ADDRESS..top), len / PAGE);
        page.map(|page| page * PAGE).ok_or(Errno::ENOMEM)
    }

    pub fn gap_anywhere(&self, len: u64) -> Result<u64> {
        let arenas = &self.space.arenas;
        let (search_from, top, floor) = match (arenas.by_cpu.get(), cpu::id()) {
            (Some(lines), cpu) => (&lines[cpu].0, arenas.top_of(cpu), arenas.top_of(cpu + 1)),
            (None, _) => (&arenas.search_from, arenas.top, 0),
        };
        let known = search_from.load(Relaxed);
        // What it frees in another's arena does not bring its own search back up.
        let start = self.gap_below(if known > floor { known } else { top }, len);
        let start = start.or_else(|_| self.gap_below(arenas.top, len))?;
        // It fails if another CPU has just freed something higher.
        let _ = search_from.compare_exchange(known, start, Relaxed, Relaxed);
        Ok(start)
    }
}
