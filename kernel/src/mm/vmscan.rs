//! The clock that takes files' pages out of page tables, so that the page cache can evict them.
//!
//! Its hand goes round every address space, checkpoints included. It ages the entries that it passes, and drops
//! those that are still old on the next lap. A dirty page stays dirty in the cache, so nothing is lost, and a
//! private page that has been written is not reclaimable.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use escrow_hal::cpu;
use escrow_hal::user::USER_END;
use escrow_sync::{Once, PerCpu, SpinLock, cond_resched};

use super::AddressSpace;
use super::vma::{LOCKED, Mapping};

/// How many VMAs the hand looks at under one lock.
const VMAS_PER_STEP: usize = 64;

/// Spaces by their addresses.
type List = SpinLock<BTreeMap<usize, Weak<AddressSpace>>>;

/// Each CPU lists those that it made, so that forks share no line.
fn lists() -> &'static PerCpu<List> {
    static LISTS: Once<PerCpu<List>> = Once::new();
    LISTS.call_once(PerCpu::default)
}

/// A space's entry in the clock's lists.
pub(super) struct Listing {
    list: usize,
    key: usize,
}

impl Listing {
    pub fn new(space: &Weak<AddressSpace>) -> Self {
        let (list, key) = (cpu::id(), space.as_ptr().addr());
        lists().of(list).lock().insert(key, space.clone());
        Self { list, key }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        lists().of(self.list).lock().remove(&self.key);
    }
}

pub(super) fn all_spaces() -> impl Iterator<Item = Arc<AddressSpace>> {
    let listed = lists().iter().flat_map(|list| list.lock().values().cloned().collect::<Vec<_>>());
    listed.filter_map(|space| space.upgrade())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Files {
    OnDisks,
    /// Unmapping a tmpfs file frees only page tables.
    All,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Hand {
    lap: u64,
    list: usize,
    key: usize,
    address: u64,
}

impl Hand {
    pub const START: Self = Self { lap: 0, list: 0, key: 0, address: 0 };

    pub fn after_laps(self, laps: u64) -> Self {
        Self { lap: self.lap + laps, ..self }
    }

    /// Goes on until it has let go of `wanted` pages or has come to `end`, and gives the number.
    pub fn advance(&mut self, wanted: usize, end: Self, files: Files) -> usize {
        let mut dropped = 0;
        while dropped < wanted && *self < end {
            dropped += self.step(files);
            cond_resched();
        }
        dropped
    }

    fn step(&mut self, files: Files) -> usize {
        let list = lists().of(self.list).lock();
        let next = list.range(self.key..).next().map(|(&key, space)| (key, space.clone()));
        drop(list);
        let Some((key, space)) = next else {
            let list = (self.list + 1) % cpu::count();
            *self = Self { lap: self.lap + u64::from(list == 0), list, ..Self::START };
            return 0;
        };
        let from = if key == self.key { self.address } else { 0 };
        let (reached, dropped) = space.upgrade().map_or((USER_END, 0), |space| space.sweep(from, files));
        (self.key, self.address) = if reached == USER_END { (key + 1, 0) } else { (key, reached) };
        dropped
    }
}

impl AddressSpace {
    /// Makes the pages of files in `range` the next for the clock to take, or else `unmaps` them now.
    pub fn deactivate(&self, range: core::ops::Range<u64>, unmaps: bool) -> crate::Result<()> {
        let mut from = range.start;
        while from < range.end {
            cond_resched();
            let locked = self.lock_all_to_change();
            let Some((run, mapping)) = locked.first_in(from..range.end) else { break };
            if mapping.tag & LOCKED != 0 {
                return Err(escrow_abi::Errno::EINVAL);
            }
            let mut table = locked.table();
            let piece = table.first_piece(run);
            from = piece.end;
            _ = if unmaps { table.drop_reclaimable(piece) } else { table.sweep(piece) };
        }
        self.lock(range.clone()).require_covered(range)
    }

    /// Sweeps one piece at or after `from`. Gives the address that it got to, and the pages that it let go of.
    fn sweep(&self, mut from: u64, files: Files) -> (u64, usize) {
        let mapped = self.memory.mapped_pages();
        if self.finish_freeing() {
            return (from, mapped.saturating_sub(self.memory.mapped_pages()).max(1));
        }
        let is_swept = |mapping: &Mapping| {
            let file = mapping.object.as_deref().and_then(|object| object.file());
            mapping.tag & LOCKED == 0
                && file.is_some_and(|file| files == Files::All || !file.sb.is_volatile())
        };
        let locked = self.lock_all_to_change();
        for _ in 0..VMAS_PER_STEP {
            let Some((run, mapping)) = locked.first_in(from..USER_END) else { return (USER_END, 0) };
            if is_swept(&mapping) {
                let mut table = locked.table();
                let piece = table.first_piece(run);
                return (piece.end, table.sweep(piece));
            }
            from = run.end;
        }
        (from, 0)
    }
}
