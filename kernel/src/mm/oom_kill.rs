//! Choosing the process to kill when nothing more can be reclaimed.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_hal::{memory, paging};
use escrow_sync::{Once, cond_resched};

use super::{AddressSpace, reclaim, vmscan};

/// A process, as a possible victim.
pub trait Candidate {
    fn pid(&self) -> u32;

    /// `None` once it has given its memory back.
    fn address_space(&self) -> Option<Arc<AddressSpace>>;

    /// Its `oom_score_adj`.
    fn adjustment(&self) -> i16;

    fn is_exiting(&self) -> bool;

    fn kill(self: Arc<Self>);
}

/// The lowest adjustment, which spares a process. The highest is its opposite.
pub const NEVER_KILL: i16 = -1000;

pub type Candidates = Vec<Arc<dyn Candidate>>;

static LIST_PROCESSES: Once<fn() -> Candidates> = Once::new();

pub fn register(list_processes: fn() -> Candidates) {
    LIST_PROCESSES.call_once(|| list_processes);
}

/// The pages that a process holds, moved by its adjustment in thousandths of `total`. The highest is killed.
pub fn badness(pages: usize, adjustment: i16, total: u64) -> Option<i64> {
    let total = total.min(memory::total_pages() as u64) as i64;
    (adjustment != NEVER_KILL).then(|| pages as i64 + i64::from(adjustment) * total / 1000)
}

fn processes() -> Candidates {
    LIST_PROCESSES.get().map_or_else(Vec::new, |list| list())
}

/// Whether memory is about to come back with no further killing.
pub(super) fn has_victim() -> bool {
    // An exit hands its pages from the process to `paging`, so they are looked for in that order.
    processes().iter().any(|process| process.is_exiting() && process.address_space().is_some())
        || paging::is_freeing()
}

/// Kills the process of most [`badness`], unless all together hold under `worthwhile` pages: then the memory
/// is elsewhere, as in a tmpfs, and killing would only go on until nobody was left. Says whether it did.
pub(super) fn kill_largest(worthwhile: usize) -> bool {
    let mut pinned = BTreeMap::<u32, usize>::new();
    for shrinker in reclaim::shrinkers() {
        shrinker.pinned_pages(&mut |pid, pages| *pinned.entry(pid).or_default() += pages);
    }
    let checkpoints = vmscan::all_spaces().filter_map(|space| Some((space.checkpoint_of?, space)));
    let checkpoints: BTreeMap<_, _> = checkpoints.map(|(owner, space)| (owner, space.footprint())).collect();

    let mut total = 0;
    let sized = processes().into_iter().filter(|process| process.pid() != 1).filter_map(|process| {
        cond_resched();
        let of = |pages: &BTreeMap<u32, usize>| pages.get(&process.pid()).copied().unwrap_or(0);
        // A checkpoint shares most of its pages with its process.
        let pages = process.address_space()?.footprint().max(of(&checkpoints)) + of(&pinned);
        let badness = badness(pages, process.adjustment(), u64::MAX)?;
        total += pages;
        Some((badness, pages, process))
    });
    let Some((_, pages, victim)) = sized.max_by_key(|(badness, ..)| *badness).filter(|_| total >= worthwhile)
    else {
        return false;
    };
    log::warn!("out of memory: killing process {}, which holds {} MiB", victim.pid(), pages >> 8);
    victim.kill();
    true
}
