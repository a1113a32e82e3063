//! The work queue, for what a socket's news sets off: moving data to and from the stack, and `SIGIO`.
//!
//! A job is woken from under locks. One thread runs the jobs, with none held.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_net::Owner;
use escrow_sync::{SpinLock, WaitQueue, cond_resched, memory};

use crate::mm::quota::Quota;
use crate::net::connection::MAX_SEGMENT;
use crate::{Result, sched};

static DUE: SpinLock<VecDeque<Arc<Work>>> = SpinLock::new(VecDeque::new());
static THREAD: WaitQueue = WaitQueue::new();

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
    is_due: AtomicBool,
    /// It pays for the stack's buffers.
    quota: Option<Quota>,
}

struct Started {
    job: Box<dyn Job>,
    events: Arc<WaitQueue>,
    ticket: u64,
}

impl Work {
    /// It is not run until it has been started.
    pub fn new(quota: Option<Quota>) -> Arc<Self> {
        Arc::new(Self { job: SpinLock::new(None), is_due: AtomicBool::new(true), quota })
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

    fn run(self: &Arc<Self>, scratch: &mut [u8]) {
        let Some(mut started) = self.job.lock().take() else { return };
        self.is_due.store(false, SeqCst);
        match started.job.run(scratch) {
            Next::Done => return started.events.unsubscribe(started.ticket),
            Next::Again => self.wake_by_ref(),
            Next::Wait => {}
        }
        *self.job.lock() = Some(started);
    }
}

impl Wake for Work {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_due.swap(true, SeqCst) {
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

pub fn start() -> Result<()> {
    let serve = || {
        let mut scratch = vec![0; MAX_SEGMENT];
        loop {
            THREAD.wait(|| DUE.lock().pop_front()).run(&mut scratch);
            cond_resched();
        }
    };
    sched::spawn(serve).map_err(|_| Errno::ENOMEM)
}
