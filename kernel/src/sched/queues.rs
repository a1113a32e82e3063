//! The threads that wait for a CPU.
//!
//! A waker queues a thread and then looks for an idle CPU. A CPU declares itself idle and then looks
//! in every queue. In that order no thread waits while a CPU that could run it sleeps.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use escrow_hal::{cpu, numa, time};
use escrow_sync::SpinLock;

use super::{Runner, big_lock, timers};

/// After this many threads that had slept, one that had not gets a turn.
const MAX_WOKEN_IN_A_ROW: u32 = 8;

/// Threads that had slept go first, so that a shell answers however many others compute.
#[derive(Clone, Copy)]
pub enum Line {
    Woken,
    Busy,
}

struct Waiting {
    lines: [VecDeque<Arc<Runner>>; 2],
    woken_in_a_row: u32,
}

#[repr(align(128))]
pub struct Cpu {
    waiting: SpinLock<Waiting>,
    /// The number waiting, for a look that takes no lock.
    count: AtomicUsize,
    pub running: SpinLock<Option<Arc<Runner>>>,
    pub turn_began: AtomicU64,
    /// The length of the turns that have ended.
    pub busy_nanos: AtomicU64,
}

static CPUS: [Cpu; cpu::MAX_CPUS] = [const {
    Cpu {
        waiting: SpinLock::new(Waiting { lines: [VecDeque::new(), VecDeque::new()], woken_in_a_row: 0 }),
        count: AtomicUsize::new(0),
        running: SpinLock::new(None),
        turn_began: AtomicU64::new(0),
        busy_nanos: AtomicU64::new(0),
    }
}; cpu::MAX_CPUS];

static IDLE: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn here() -> &'static Cpu {
    of(cpu::id())
}

#[inline]
pub fn of(cpu: usize) -> &'static Cpu {
    &CPUS[cpu]
}

impl Cpu {
    pub fn has_waiting(&self) -> bool {
        self.count.load(SeqCst) != 0
    }

    pub fn has_woken(&self) -> bool {
        self.has_waiting() && !self.waiting.lock().lines[Line::Woken as usize].is_empty()
    }

    /// The threads that it is running, or that wait for it.
    pub fn load(&self) -> usize {
        self.count.load(Relaxed) + usize::from(self.running.lock().is_some())
    }

    fn take_for(&self, cpu: usize) -> Option<Arc<Runner>> {
        if !self.has_waiting() {
            return None;
        }
        let mut waiting = self.waiting.lock();
        // A thread whose affinity changed in the queue still leaves it by its own CPU.
        let is_own = core::ptr::eq(self, of(cpu));
        let order = if waiting.woken_in_a_row < MAX_WOKEN_IN_A_ROW {
            [Line::Woken, Line::Busy]
        } else {
            [Line::Busy, Line::Woken]
        };
        let first_in = |line: Line| {
            waiting.lines[line as usize].iter().position(|runner| is_own || runner.may_run_on(cpu))
        };
        let (line, index) = order.into_iter().find_map(|line| Some((line, first_in(line)?)))?;
        waiting.woken_in_a_row =
            if let Line::Woken = line { waiting.woken_in_a_row.saturating_add(1) } else { 0 };
        self.count.fetch_sub(1, Relaxed);
        waiting.lines[line as usize].remove(index)
    }
}

pub fn add(runner: Arc<Runner>, line: Line) {
    let allowed = runner.affinity.load(Relaxed);
    let last = runner.last_cpu();
    let home = if runner.may_run_on(last) { last } else { allowed.trailing_zeros() as usize };
    let mut waiting = of(home).waiting.lock();
    waiting.lines[line as usize].push_back(runner);
    of(home).count.fetch_add(1, SeqCst);
    drop(waiting);

    let idle = IDLE.load(SeqCst) & allowed;
    if idle != 0 {
        // An idle CPU that gets here is in an interrupt handler, and about to look for work anyway.
        let own = Some(cpu::id()).filter(|_| numa::here() == numa::of_cpu(home));
        let preferred = own.into_iter().chain([home]).find(|&cpu| idle & 1 << cpu != 0);
        let near = idle & numa::cpus_of(numa::of_cpu(home));
        let chosen = preferred.unwrap_or(if near != 0 { near } else { idle }.trailing_zeros() as usize);
        if IDLE.fetch_and(!(1 << chosen), SeqCst) & 1 << chosen != 0 && chosen != cpu::id() {
            cpu::kick(chosen);
        }
    }
}

/// The next thread for this CPU. If there is none, it halts until an interrupt and gives `None`.
pub fn take_or_idle() -> Option<Arc<Runner>> {
    let (own, count) = (cpu::id(), cpu::count());
    if let Some(runner) = here().take_for(own) {
        return Some(runner);
    }
    IDLE.fetch_or(1 << own, SeqCst);
    // A thread's memory is mostly on the node where it has been running.
    let (near, all) = (numa::cpus_of(numa::here()), (own..own + count).map(|other| other % count));
    let in_order =
        all.clone().filter(|other| near >> other & 1 != 0).chain(all.filter(|other| near >> other & 1 == 0));
    let found = in_order.map(of).find_map(|other| other.take_for(own));
    if found.is_none() {
        timers::ring_by(u64::MAX, time::now());
        big_lock::outside(cpu::idle);
    }
    IDLE.fetch_and(!(1 << own), SeqCst);
    found
}
