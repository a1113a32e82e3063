//! What happens when memory runs short: caches shrink, changes go to disk, and last a process is killed.
//!
//! Threads do this work themselves as they enter the kernel, where they hold no lock. So whoever uses
//! memory fastest is slowed, and the kernel's own small allocations never find the reserve gone.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::memory::{self, PLENTY_SHARE, available_pages, has_plenty, min_available_pages, total_pages};
use escrow_hal::time;
use escrow_sync::{Mutex, refcache};

use super::PAGE;
use crate::process::{self, Caller, ExitStatus};
use crate::signal::Signal;
use crate::{sched, system, tx};

/// How long a victim gets to exit before its memory is looked for again.
const VICTIM_NANOS: u64 = 2_000_000;
/// The victim may be waiting for the caller, as an owner does for its members.
const MAX_WAITS_FOR_VICTIMS: usize = 100;

/// Reclaim starts with fewer free pages than this. It drops after a poor pass, or every call would make one.
static THRESHOLD: AtomicUsize = AtomicUsize::new(usize::MAX);
static RECLAIMING: Mutex<()> = Mutex::new(());

fn goal() -> usize {
    total_pages() / PLENTY_SHARE
}

/// Refuses only what could not be backed even in an empty machine, as Linux does.
pub fn could_ever_supply(bytes: u64) -> bool {
    bytes / PAGE <= total_pages() as u64
}

#[inline]
pub fn if_short(caller: &Caller) {
    if !has_plenty() && available_pages() < THRESHOLD.load(Relaxed) {
        relieve(caller, false);
    }
}

/// Says whether an allocation that has failed is worth another try.
pub fn after_failure(caller: &Caller) -> bool {
    relieve(caller, true);
    !caller.is_dying()
}

/// The most that one call may take from the heap, whose reserve must cover a few such calls at once.
pub fn most_for_one_call() -> usize {
    total_pages() * PAGE as usize / 256
}

/// Returns once there is memory to go on with, or the caller is dying, or nobody else will die.
#[cold]
fn relieve(caller: &Caller, mut has_failed: bool) {
    for _ in 0..MAX_WAITS_FOR_VICTIMS {
        let only_one = RECLAIMING.lock();
        if has_failed || available_pages() < THRESHOLD.load(Relaxed) {
            shrink_caches(0);
        }
        let free = available_pages();
        THRESHOLD.store(
            (min_available_pages() + free.min(goal()).saturating_sub(min_available_pages()) / 2)
                .max(min_available_pages()),
            Relaxed,
        );
        let awaits_victim = free < min_available_pages() && !caller.is_dying() && kill_largest();
        drop(only_one);
        if !awaits_victim {
            break;
        }
        sched::sleep_until(time::now() + VICTIM_NANOS);
        has_failed = false;
    }
    if has_failed {
        // The failure may have been a limit, not a shortage, so a loop of retries must let others run.
        sched::yield_now(&caller.thread.runner);
    }
}

/// Frees what nothing refers to any more. A page whose count is cached can be neither freed nor evicted.
fn collect_garbage() {
    process::index::catch_up_everywhere();
    refcache::flush();
    memory::free_spare_stacks();
}

/// Drops all clean pages, all unused names and inodes, or both.
pub fn drop_caches(pages: bool, names: bool) {
    collect_garbage();
    if pages {
        system::vfs().evict_pages(usize::MAX);
    }
    if names {
        system::vfs().evict_names();
        memory::trim_heap(0);
    }
}

/// See [`Machine::reclaim`](escrow_sync::machine::Machine::reclaim).
pub fn make_room(bytes: usize) {
    let _only_one = RECLAIMING.lock();
    shrink_caches(bytes / PAGE as usize);
}

/// `extra` is how many pages are wanted on top of the usual goal.
fn shrink_caches(extra: usize) {
    let goal = || goal() + extra;
    let trim_heap = || memory::trim_heap(total_pages() / 256);
    collect_garbage();
    trim_heap();
    let vfs = system::vfs();
    let is_enough = || {
        let lacking = goal().saturating_sub(available_pages());
        lacking == 0 || vfs.evict_pages(lacking) >= lacking && available_pages() >= goal() * 3 / 4
    };
    if is_enough() {
        return;
    }
    vfs.sync();
    for transaction in tx::open_transactions() {
        // After a disk error the pages stay in memory, and the commit reports it.
        let _ = vfs.stage(&transaction.scope);
    }
    if !is_enough() {
        vfs.evict_names();
        trim_heap();
    }
}

/// False if there is nobody to kill.
fn kill_largest() -> bool {
    let pinned = |pid| {
        tx::open_transactions()
            .iter()
            .filter(|open| open.owner_pid() == pid)
            .map(|open| open.pinned_pages())
            .sum::<usize>()
    };
    let sized =
        process::table::processes().into_iter().filter(|process| process.pid != 1).filter_map(|process| {
            let pages = process.space()?.weight() + pinned(process.pid);
            Some((pages, process))
        });
    // One that is dying already will give its memory back.
    let largest = sized.max_by_key(|(pages, process)| (process.exit_status().is_some(), *pages));
    if let Some((pages, victim)) = largest.as_ref().filter(|(_, victim)| victim.exit_status().is_none()) {
        log::warn!("out of memory: killing process {}, which holds {} MiB", victim.pid, pages >> 8);
        victim.terminate(ExitStatus::killed(Signal::KILL));
    }
    largest.is_some()
}
