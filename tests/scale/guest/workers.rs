//! The workers of one measurement. They all do the same number of operations, and meet by spinning on
//! their own memory, so that the kernel does nothing for them but the workload.
//!
//! Where one thread of QEMU runs all CPUs, `pause` passes it to the next CPU. That is how workers take
//! turns. No CPU is ever held back, and the kernel's spin loops pass the turn in the same way.

use std::arch::asm;
use std::hint::spin_loop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use escrow_guest_tests::{fork, sys};
use libc::{MAP_ANONYMOUS, MAP_SHARED, PROT_READ, PROT_WRITE, SYS_mmap, SYS_sched_setaffinity, SYS_wait4};

use crate::{Workload, markers};

const MAX_WORKERS: usize = 64;
/// The warm-up has at least this many operations in all, and this many for each worker.
const WARM_UP: u64 = 2048;
const WARM_UP_EACH: u64 = 256;
const MAX_GROWTH: f64 = 8.0;

#[derive(Clone, Copy)]
pub enum Measure {
    /// A window of `operations` in all, in which a worker passes the turn after every `turn` of its own.
    Marked { operations: u64, turn: u64 },
    /// At full speed, for at least this long.
    Timed(Duration),
}

#[repr(align(128))]
pub struct CachePadded(pub AtomicU64);

/// Memory that the workers share, zero at first.
pub struct Board {
    arrivals: CachePadded,
    /// Of the last phase.
    nanoseconds: AtomicU64,
    operations: AtomicU64,
    /// Two for each worker, for the workload's use.
    pub counters: [[CachePadded; 2]; MAX_WORKERS],
}

pub struct Worker {
    /// Also its CPU.
    pub index: usize,
    pub count: usize,
    pub board: &'static Board,
    measure: Measure,
}

/// Returns the operations a second.
pub fn run(workload: &Workload, count: usize, measure: Measure) -> f64 {
    let address =
        sys!(SYS_mmap, 0, size_of::<Board>(), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    // SAFETY: the mapping is aligned and is never removed, and zeros are a valid `Board`.
    let board = unsafe { &*std::ptr::with_exposed_provenance::<Board>(address) };
    let work = |index: usize| {
        sys!(SYS_sched_setaffinity, 0, size_of::<u64>(), &[1_u64 << index]);
        (workload.work)(&Worker { index, count, board, measure });
    };
    if workload.has_threads {
        fork(|| thread::scope(|scope| (0..count).for_each(|index| _ = scope.spawn(move || work(index)))))
            .succeeds();
    } else {
        (0..count).for_each(|index| _ = fork(|| work(index)));
        // In any order, since the others would wait for ever for one that failed.
        for _ in 0..count {
            let mut status = 0;
            sys!(SYS_wait4, -1, &raw mut status, 0, 0);
            assert_eq!(status, 0, "a worker of {} failed", workload.name);
        }
    }
    board.operations.load(SeqCst) as f64 * 1e9 / board.nanoseconds.load(SeqCst) as f64
}

impl Worker {
    /// Warms up, and measures.
    pub fn repeat(&self, mut operation: impl FnMut()) {
        match self.measure {
            Measure::Marked { operations, turn } => {
                let share = |operations: u64| operations.div_ceil(self.count as u64);
                let mut take_turns = |operations| {
                    self.phase(operations, |done| {
                        operation();
                        self.mark::<{ markers::OPERATION }>();
                        if done % turn == 0 {
                            spin_loop();
                        }
                    })
                };
                self.once(|| self.mark::<{ markers::WARM_UP }>());
                take_turns(share(WARM_UP).max(WARM_UP_EACH));
                self.once(|| self.mark::<{ markers::START }>());
                take_turns(share(operations));
                self.once(|| self.mark::<{ markers::STOP }>());
            }
            Measure::Timed(duration) => {
                // Phases grow until one is long enough. Those before it are the warm-up.
                let mut operations = 1;
                while let part @ ..1.0 = self.phase(operations, |_| operation()).div_duration_f64(duration) {
                    operations = (operations as f64 * (1.25 / part).min(MAX_GROWTH)).ceil() as u64;
                }
            }
        }
    }

    /// Between the calls of one operation, so that the workers' operations overlap.
    pub fn pass_turn(&self) {
        if let Measure::Marked { .. } = self.measure {
            spin_loop();
        }
    }

    /// Waits for all workers.
    pub fn meet(&self) {
        let (arrivals, count) = (&self.board.arrivals.0, self.count as u64);
        let all = (arrivals.fetch_add(1, SeqCst) + 1).next_multiple_of(count);
        spin_until(|| arrivals.load(SeqCst) >= all);
    }

    fn mark<const MARK: u32>(&self) {
        // SAFETY: it does nothing.
        unsafe {
            asm!("nop dword ptr [rax + {}]", const MARK, in("rax") self.index, options(nostack, preserves_flags))
        }
    }

    /// One worker runs `action` while the others wait.
    fn once(&self, action: impl FnOnce()) {
        self.meet();
        if self.index == 0 {
            action();
        }
        self.meet();
    }

    /// Returns the time until the last worker was done, which is the same for all.
    fn phase(&self, operations: u64, operation: impl FnMut(u64)) -> Duration {
        self.meet();
        let started = matches!(self.measure, Measure::Timed(_)).then(Instant::now);
        self.meet();
        (1..=operations).for_each(operation);
        self.once(|| {
            self.board.nanoseconds.store(started.map_or(0, |at| at.elapsed().as_nanos() as u64), SeqCst);
            self.board.operations.store(operations * self.count as u64, SeqCst);
        });
        Duration::from_nanos(self.board.nanoseconds.load(SeqCst))
    }
}

pub fn spin_until(condition: impl Fn() -> bool) {
    while !condition() {
        spin_loop();
    }
}
