//! What happens when memory runs short: caches shrink, changes go to disk, and last a process is killed.
//!
//! Threads do this work themselves as they enter the kernel, where they hold no lock. Any thread evicts clean
//! pages, which is quick. The rest may wait for a disk, and while there is memory to go on with, it is left
//! to the threads that have been taking it. A call that finds no memory fails. A fault cannot, so it kills.

use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::memory::{self, PLENTY_SHARE, available_pages, has_plenty, min_available_pages, total_pages};
use escrow_hal::{task, time};
use escrow_sync::{Mutex, PAGE_SIZE, Rank, SpinLock, refcache};

use super::vmscan::{Files, Hand};
use super::{Current, PAGE, oom_kill};
use crate::system::Sysctl;
use crate::{sched, system};

/// How long a victim gets to exit before its memory is looked for again.
const VICTIM_NANOS: u64 = 2_000_000;
/// The victim may be waiting for the caller, as an owner does for its members.
const MAX_WAITS_FOR_VICTIMS: usize = 100;
/// A thread that has taken fewer frames than this since a pass fell due is not the cause of the shortage.
const BYSTANDER_FRAMES: usize = 256;

static EVICTION: Watermark = Watermark::new();
static FULL_PASS: Watermark = Watermark::new();
/// It is never held while a disk works.
static EVICTING: Mutex<()> = Mutex::new(()).ranked(Rank::Eviction);
/// It is held for a full pass, and is taken first.
static RECLAIMING: Mutex<Hand> = Mutex::new(Hand::START).ranked(Rank::Reclaim);

static SHRINKERS: SpinLock<Vec<&'static dyn Shrinker>> = SpinLock::new(Vec::new());

/// Memory that a subsystem above this one can give back.
pub trait Shrinker: Sync {
    fn cost(&self) -> Cost;

    /// Gives back all that it can.
    fn shrink(&self);

    /// Reports the pages that it must keep for each process, which count against that one when a victim is chosen.
    fn pinned_pages(&self, _report: &mut dyn FnMut(u32, usize)) {}
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    /// It frees only garbage, so every pass asks it.
    Free,
    /// It writes to a disk, so it is asked only when write-back was not enough.
    Io,
}

pub fn register_shrinker(shrinker: &'static dyn Shrinker) {
    SHRINKERS.lock().push(shrinker);
}

pub(super) fn shrinkers() -> impl Iterator<Item = &'static dyn Shrinker> {
    (0..).map_while(|index| SHRINKERS.lock().get(index).copied())
}

/// One part in `share` of memory, in pages.
fn part(share: usize) -> usize {
    total_pages() / share
}

fn goal() -> usize {
    part(PLENTY_SHARE)
}

/// With less than this left by a full pass, memory is exhausted. The margin lets a thread whose every page
/// has just been dropped get back those that an instruction needs, before the next such pass.
fn least_to_go_on() -> usize {
    min_available_pages() + part(512)
}

/// Below this, [`require`](escrow_sync::memory::require) refuses.
fn least_to_admit() -> usize {
    min_available_pages() + part(128)
}

/// Whether each page counts, so that nothing should be taken in advance and nobody is excused from reclaim.
pub(super) fn is_critical() -> bool {
    !has_plenty() && available_pages() < min_available_pages() + part(64)
}

/// The pages that the last pass left available. The next is due when half of the spare ones are gone, so poor
/// passes do not follow one another at every call.
struct Watermark(AtomicUsize);

impl Watermark {
    const fn new() -> Self {
        Self(AtomicUsize::new(usize::MAX))
    }

    #[inline]
    fn is_due(&self, available: usize) -> bool {
        let mut level = self.0.load(Relaxed).min(goal());
        if level < goal() && available > level + part(64) {
            // Memory has come back by itself, so the last pass says nothing about the next.
            level = goal();
            self.0.store(level, Relaxed);
        }
        let spare = level.saturating_sub(min_available_pages());
        available + (spare / 2).max(part(256)) < level || available < min_available_pages() / 2
    }

    fn reset(&self) {
        self.0.store(available_pages(), Relaxed);
    }
}

/// 1 lets a program map any amount. Nothing counts what has been promised, so 2 is refused.
pub static OVERCOMMIT_MEMORY: Sysctl = Sysctl::new(0, 0..=1);

/// Whether one call may map this much anonymous memory.
pub fn may_promise(bytes: u64) -> bool {
    could_ever_supply(bytes) || OVERCOMMIT_MEMORY.get(None) == 1
}

/// Refuses only what could not be backed even in an empty machine, as Linux does.
pub fn could_ever_supply(bytes: u64) -> bool {
    bytes / PAGE <= total_pages() as u64
}

/// The most that one call may take from the heap, whose reserve must cover a few such calls at once.
pub fn most_for_one_call() -> usize {
    part(256) * PAGE_SIZE
}

/// For the start of a call, and between the steps of a long one.
#[inline]
pub fn if_short(current: &dyn Current) {
    escrow_sync::epoch::collect();
    // Small allocations ask nobody first. If many of them have eaten into the heap's reserve, somebody must go.
    if !has_plenty() && keep_up(current) && available_pages() < min_available_pages() / 2 {
        out_of_memory(current);
    }
}

#[inline]
pub(super) fn before_fault(current: &dyn Current) {
    if !has_plenty() && keep_up(current) {
        out_of_memory(current);
    }
}

/// For a fault that has found no memory. Says whether some process has been made to give memory back.
#[cold]
pub(super) fn after_failure(current: &dyn Current) -> bool {
    let has_killed = !reclaim(least_to_admit() + part(256), min_available_pages()) && out_of_memory(current);
    // The failure may have been a limit, not a shortage, so a loop of retries must let others run.
    sched::yield_now(&sched::current());
    has_killed
}

/// See [`Machine::reclaim`](escrow_sync::machine::Machine::reclaim).
pub fn make_room(bytes: usize) {
    // What can never be reclaimed, such as a tmpfs file, asks for this much headroom.
    let needed = least_to_admit() + bytes.div_ceil(PAGE_SIZE).clamp(part(32), total_pages());
    reclaim(needed + part(256), needed + part(512));
}

/// Makes whichever passes are due. Says whether memory is exhausted.
fn keep_up(current: &dyn Current) -> bool {
    let available = available_pages();
    let (evicts, may_pass) = (EVICTION.is_due(available), FULL_PASS.is_due(available));
    if !may_pass {
        task::forget_scarce_frames();
    }
    if !evicts && !may_pass || current.is_dying() {
        return false;
    }
    if evicts {
        evict_clean_pages(goal());
    }
    let is_due = || FULL_PASS.is_due(available_pages());
    if !is_due() || task::scarce_frames() < BYSTANDER_FRAMES && !is_critical() {
        return false;
    }
    let mut hand = RECLAIMING.lock();
    task::forget_scarce_frames();
    is_due() && !full_pass(&mut hand, goal(), min_available_pages())
}

/// Stops if evicting clean pages leaves `ample` available. Otherwise it is as [`full_pass`].
fn reclaim(ample: usize, needed: usize) -> bool {
    let wanted = goal().max(ample + part(128));
    evict_clean_pages(wanted);
    if available_pages() >= ample {
        return true;
    }
    let mut hand = RECLAIMING.lock();
    available_pages() >= ample || full_pass(&mut hand, wanted, needed)
}

/// Aims to have `wanted` pages available, and takes what is in use only if it would have fewer than `needed`.
/// False if everything is gone that could go, and memory is still exhausted.
#[cold]
fn full_pass(hand: &mut Hand, wanted: usize, needed: usize) -> bool {
    let is_enough = || available_pages() >= (wanted * 3 / 4).max(needed);
    let mut sweep = |laps, files| {
        let end = hand.after_laps(laps);
        while !is_enough()
            && hand.advance(wanted.saturating_sub(available_pages()).max(part(64)), end, files) != 0
        {
            evict_clean_pages(wanted);
            if !is_enough() {
                shrink(Cost::Io);
            }
        }
    };
    let write_back = || {
        if !is_enough() {
            // This also waits for write-back that is under way, and so for the memory that it gives back.
            system::vfs().sync();
            evict_clean_pages(wanted);
        }
        if !is_enough() {
            shrink(Cost::Io);
        }
    };
    let evict_names = |heap_to_keep| {
        if !is_enough() {
            system::vfs().shrink_names();
            collect_garbage();
            memory::trim_heap(heap_to_keep);
        }
    };

    evict_clean_pages(wanted);
    write_back();
    sweep(1, Files::OnDisks);
    evict_names(part(256));
    let is_desperate = available_pages() < needed;
    if is_desperate {
        // The second lap drops whatever the first found young.
        sweep(2, Files::All);
        write_back();
        evict_names(0);
    }
    EVICTION.reset();
    FULL_PASS.reset();
    !is_desperate || available_pages() >= least_to_go_on()
}

fn evict_clean_pages(wanted: usize) {
    let _only_one = EVICTING.lock();
    let lacking = || wanted.saturating_sub(available_pages());
    // Whoever had the lock may have done the work.
    if lacking() > part(512) {
        collect_garbage();
        memory::trim_heap(part(256));
        system::vfs().evict_pages(lacking());
    }
    EVICTION.reset();
}

fn shrink(cost: Cost) {
    shrinkers().filter(|shrinker| shrinker.cost() == cost).for_each(|shrinker| shrinker.shrink());
}

/// Frees what nothing refers to any more. A page whose count is cached can be neither freed nor evicted.
fn collect_garbage() {
    shrink(Cost::Free);
    refcache::flush();
    memory::free_spare_stacks();
}

/// Comes after a full pass that left memory exhausted. It kills at most one process, and says whether there
/// has been a victim to wait for.
#[cold]
fn out_of_memory(current: &dyn Current) -> bool {
    // The machine stops with process 1, so for that one any victim is worthwhile.
    let worthwhile = if current.is_init() { 0 } else { part(32) };
    let is_over = || current.is_dying() || available_pages() >= least_to_go_on();
    let mut hand = RECLAIMING.lock();
    // Since the caller's pass, others may have filled the caches again.
    if is_over() || !oom_kill::has_victim() && full_pass(&mut hand, goal(), least_to_go_on()) {
        return false;
    }
    // A victim that has gone has given its memory back, so the two are looked at in that order.
    if !oom_kill::has_victim() && (is_over() || !oom_kill::kill_largest(worthwhile)) {
        return false;
    }
    drop(hand);
    for _ in (0..MAX_WAITS_FOR_VICTIMS).take_while(|_| !is_over() && oom_kill::has_victim()) {
        sched::sleep_until(time::now() + VICTIM_NANOS);
    }
    true
}

/// Drops all clean pages that are not mapped, all unused names and inodes, or both.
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
