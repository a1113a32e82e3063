//! The work queue, for what a socket's news sets off: moving data to and from the stack.
//!
//! A job is woken from under locks. The stack's thread runs the jobs, with none held. A call that is about to wake
//! one can [claim](Work::claim) it and run it itself, which saves two switches of thread.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::SeqCst;

use escrow_hal::cpu;
use escrow_net::Owner;
use escrow_sync::{SpinLock, WaitQueue, cond_resched, memory};

use crate::mm::quota::Quota;
use crate::net::connection::MAX_SEGMENT;

/// The most jobs that run between two polls of the stack.
const BATCH: usize = 64;
// The bits of a job's state. One that is due and not running is in the queue.
const IS_DUE: u8 = 1;
const IS_RUNNING: u8 = 2;

static DUE: SpinLock<VecDeque<Arc<Work>>> = SpinLock::new(VecDeque::new());
/// The buffers that no running job has, at most one for each CPU.
static SCRATCH: SpinLock<Vec<Vec<u8>>> = SpinLock::new(Vec::new());
/// Woken when a job becomes due.
pub static THREAD: WaitQueue = WaitQueue::new();

pub enum Next {
    /// Run it again, after the others that are due.
    Again,
    Wait,
    Done,
}

pub trait Job: Send {
    /// Does a bounded step. `scratch` holds a segment or a datagram.
    fn run(&mut self, scratch: &mut [u8]) -> Next;
}

/// A job and the queues that wake it refer to each other, so it lives until it is done.
pub struct Work {
    job: SpinLock<Option<Started>>,
    state: AtomicU8,
    /// It pays for the stack's buffers.
    quota: Option<Quota>,
}

/// Keeps a job from the thread. Dropping it, with no spin lock held, runs the job if it was woken meanwhile.
pub struct Claim(Arc<Work>);

struct Started {
    job: Box<dyn Job>,
    events: Arc<WaitQueue>,
    ticket: u64,
}

impl Work {
    /// It is not run until it has been started.
    pub fn new(quota: Option<Quota>) -> Arc<Self> {
        Arc::new(Self { job: SpinLock::new(None), state: AtomicU8::new(IS_DUE), quota })
    }

    /// Runs `job` now, and whenever `events` or the stack wake it.
    pub fn start(self: &Arc<Self>, events: &Arc<WaitQueue>, job: impl Job + 'static) {
        let ticket = events.subscribe(self.clone().into());
        *self.job.lock() = Some(Started { job: Box::new(job), events: events.clone(), ticket });
        self.enqueue();
    }

    /// For the stack to wake and to charge.
    pub fn owner(self: &Arc<Self>) -> Arc<dyn Owner> {
        Arc::new(StackOwner(self.clone()))
    }

    fn enqueue(self: &Arc<Self>) {
        DUE.lock().push_back(self.clone());
        THREAD.wake_all();
    }

    /// `None` if it is due or running already.
    pub fn claim(self: Arc<Self>) -> Option<Claim> {
        self.state.compare_exchange(0, IS_RUNNING, SeqCst, SeqCst).ok().map(|_| Claim(self))
    }

    /// A job that is done stays running, so nothing queues it again.
    fn run(self: &Arc<Self>) {
        self.state.store(IS_RUNNING, SeqCst);
        let Some(mut started) = self.job.lock().take() else { return };
        let pooled = SCRATCH.lock().pop();
        let mut scratch = pooled.unwrap_or_else(|| vec![0; MAX_SEGMENT]);
        let next = started.job.run(&mut scratch);
        if let mut pool = SCRATCH.lock()
            && pool.len() < cpu::count()
        {
            pool.push(scratch);
        }
        match next {
            Next::Done => return started.events.unsubscribe(started.ticket),
            Next::Again => self.wake_by_ref(),
            Next::Wait => {}
        }
        *self.job.lock() = Some(started);
        self.stop_running();
    }

    fn stop_running(self: &Arc<Self>) {
        if self.state.fetch_and(!IS_RUNNING, SeqCst) & IS_DUE != 0 {
            self.enqueue();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // When memory is short the caller may be refused some that the thread would get.
        if self.0.state.load(SeqCst) & IS_DUE != 0 && memory::is_plentiful() {
            self.0.run();
        } else {
            self.0.stop_running();
        }
    }
}

impl Wake for Work {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(IS_DUE, SeqCst) == 0 {
            self.enqueue();
        }
    }
}

struct StackOwner(Arc<Work>);

impl Owner for StackOwner {
    fn wake(&self) {
        self.0.wake_by_ref();
    }

    fn charge(&self, bytes: usize) -> Option<Box<dyn Send>> {
        memory::require(bytes).ok()?;
        Some(Box::new(self.0.quota.as_ref()?.charge(bytes).ok()?))
    }
}

pub fn has_due() -> bool {
    !DUE.lock().is_empty()
}

/// Runs some of the jobs that are due.
pub fn run_due() {
    for work in core::iter::from_fn(|| DUE.lock().pop_front()).take(BATCH) {
        work.run();
        cond_resched();
    }
}
