//! Choosing the process to kill when nothing more can be reclaimed.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use escrow_hal::paging;
use escrow_sync::cond_resched;

use super::vmscan;
use crate::process::signal::Signal;
use crate::process::{ExitStatus, Pid, Process, table};
use crate::tx;

/// Whether memory is about to come back with no further killing.
pub fn has_victim() -> bool {
    // An exit hands its pages from the process to `paging`, so they are looked for in that order.
    let is_exiting = |process: &Arc<Process>| process.exit_status().is_some() && process.space().is_some();
    table::processes().iter().any(is_exiting) || paging::is_freeing()
}

/// Kills the process that holds the most, unless all together hold under `worthwhile` pages: then the memory
/// is elsewhere, as in a tmpfs, and killing would only go on until nobody was left. Says whether it did.
pub fn kill_largest(worthwhile: usize) -> bool {
    let mut in_transactions = BTreeMap::<Pid, usize>::new();
    for transaction in tx::open_transactions() {
        *in_transactions.entry(transaction.owner_pid()).or_default() += transaction.pinned_pages();
    }
    let checkpoints = vmscan::all_spaces().filter_map(|space| Some((space.checkpoint_of?, space)));
    let checkpoints: BTreeMap<_, _> = checkpoints.map(|(owner, space)| (owner, space.weight())).collect();

    let mut total = 0;
    let sized = table::processes().into_iter().filter(|process| process.pid != 1).filter_map(|process| {
        cond_resched();
        let of = |pages: &BTreeMap<Pid, usize>| pages.get(&process.pid).copied().unwrap_or(0);
        // A checkpoint shares most of its pages with its process.
        let pages = process.space()?.weight().max(of(&checkpoints)) + of(&in_transactions);
        total += pages;
        Some((pages, process))
    });
    let Some((pages, victim)) = sized.max_by_key(|(pages, _)| *pages).filter(|_| total >= worthwhile) else {
        return false;
    };
    log::warn!("out of memory: killing process {}, which holds {} MiB", victim.pid, pages >> 8);
    victim.terminate(ExitStatus::killed(Signal::KILL));
    true
}
