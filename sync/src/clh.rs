//! The CLH queue lock. Waiters get it in order, and each spins on a cache line that only one other writes.
//!
//! There is one more flag than there are contenders. A contender raises the flag that it owns, makes it the
//! tail, and waits for the old tail to drop. It releases by dropping its own, and takes over the old tail.

use alloc::boxed::Box;

use crate::per_cpu::CachePadded;
use crate::platform::{AtomicBool, AtomicUsize, Ordering, relax};

struct Contender {
    own: AtomicUsize,
    ahead: AtomicUsize,
}

pub struct ClhLock {
    tail: CachePadded<AtomicUsize>,
    flags: Box<[CachePadded<AtomicBool>]>,
    contenders: Box<[CachePadded<Contender>]>,
}

/// Each contender, such as a CPU, has a number of its own, and calls `acquire` and `release` in turn.
impl ClhLock {
    pub fn new(contenders: usize) -> Self {
        let contender =
            |index| CachePadded(Contender { own: AtomicUsize::new(index), ahead: AtomicUsize::new(0) });
        Self {
            tail: CachePadded(AtomicUsize::new(contenders)),
            flags: (0..=contenders).map(|_| CachePadded(AtomicBool::new(false))).collect(),
            contenders: (0..contenders).map(contender).collect(),
        }
    }

    pub fn acquire(&self, contender: usize) {
        self.join_queue(contender);
        while !self.is_granted(contender) {
            relax();
        }
    }

    /// The first half of `acquire`, for a contender that waits in its own way.
    pub fn join_queue(&self, contender: usize) {
        let contender = &self.contenders[contender].0;
        let own = contender.own.load(Ordering::Relaxed);
        self.flags[own].0.store(true, Ordering::Relaxed);
        let ahead = self.tail.0.swap(own, Ordering::AcqRel);
        contender.ahead.store(ahead, Ordering::Relaxed);
    }

    /// Whether a contender in the queue now holds the lock.
    pub fn is_granted(&self, contender: usize) -> bool {
        let ahead = self.contenders[contender].ahead.load(Ordering::Relaxed);
        !self.flags[ahead].load(Ordering::Acquire)
    }

    pub fn release(&self, contender: usize) {
        let contender = &self.contenders[contender].0;
        let own = contender.own.swap(contender.ahead.load(Ordering::Relaxed), Ordering::Relaxed);
        self.flags[own].0.store(false, Ordering::Release);
    }
}
