//! The smallest scheduler that can sleep: one queue for all CPUs, so tasks migrate all the time.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use core::task::Waker;

use escrow_hal::task::{self, Task};
use escrow_hal::{cpu, time};
use escrow_sync::machine::Machine;
use escrow_sync::{SpinLock, WaitQueue};

struct Thread {
    task: SpinLock<Option<Task>>,
    is_queued: AtomicBool,
}

static READY: SpinLock<VecDeque<Arc<Thread>>> = SpinLock::new(VecDeque::new());
static RUNNING: [SpinLock<Option<Arc<Thread>>>; cpu::MAX_CPUS] =
    [const { SpinLock::new(None) }; cpu::MAX_CPUS];
static IDLE: AtomicU64 = AtomicU64::new(0);

impl Wake for Thread {
    fn wake(self: Arc<Self>) {
        if !self.is_queued.swap(true, SeqCst) {
            READY.lock().push_back(self);
            let idle = IDLE.load(SeqCst);
            if idle != 0 {
                let chosen = idle.trailing_zeros();
                IDLE.fetch_and(!(1 << chosen), SeqCst);
                cpu::kick(chosen as usize);
            }
        }
    }
}

struct Scheduler;

impl Machine for Scheduler {
    fn cpu(&self) -> usize {
        cpu::id()
    }

    fn cpus(&self) -> usize {
        cpu::count()
    }

    fn now(&self) -> u64 {
        time::now()
    }

    fn wall_clock(&self) -> i64 {
        time::boot_wall_clock() + time::now() as i64
    }

    fn waker(&self) -> Waker {
        RUNNING[cpu::id()].lock().clone().expect("only tasks wait").into()
    }

    fn park(&self, deadline: Option<u64>) {
        if deadline.is_some() { yield_now() } else { task::suspend() }
    }

    fn interrupted(&self) -> bool {
        false
    }

    fn relax(&self) {
        cpu::relax();
    }
}

pub fn install() {
    escrow_sync::machine::install(&Scheduler);
}

pub fn run() -> ! {
    let own = 1 << cpu::id();
    loop {
        IDLE.fetch_or(own, SeqCst);
        let next = READY.lock().pop_front();
        let Some(thread) = next else {
            cpu::idle();
            continue;
        };
        IDLE.fetch_and(!own, SeqCst);
        let task = thread.task.lock().take();
        if let Some(mut task) = task {
            thread.is_queued.store(false, SeqCst);
            *RUNNING[cpu::id()].lock() = Some(thread.clone());
            task.resume();
            *RUNNING[cpu::id()].lock() = None;
            *thread.task.lock() = Some(task);
        } else {
            // It was woken before it had suspended.
            READY.lock().push_back(thread.clone());
            cpu::relax();
        }
        cpu::poll_interrupts();
    }
}

pub fn yield_now() {
    Scheduler.waker().wake();
    task::suspend();
}

/// Starts a task, and returns what waits for its result.
pub fn spawn<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(body: F) -> impl FnOnce() -> T {
    let shared = Arc::new((SpinLock::new(None), WaitQueue::new()));
    let theirs = shared.clone();
    let task = Task::new(Box::new(move || {
        let result = body();
        *theirs.0.lock() = Some(result);
        theirs.1.wake_all();
    }));
    let task = SpinLock::new(Some(task.expect("there is memory for a task")));
    Arc::new(Thread { task, is_queued: AtomicBool::new(false) }).wake();
    move || shared.1.wait(|| shared.0.lock().take())
}

/// Runs `body` in `count` tasks at once, and returns the first failure.
pub fn in_parallel(count: usize, body: fn(usize) -> crate::Outcome) -> crate::Outcome {
    let joins: Vec<_> = (0..count).map(|index| spawn(move || body(index))).collect();
    let outcomes: Vec<_> = joins.into_iter().map(|join| join()).collect();
    outcomes.into_iter().collect()
}
