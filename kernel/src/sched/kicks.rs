//! Interrupts that rouse an idle CPU for a woken thread.
//!
//! A waker can defer them. It then sends none while it holds the locks that the woken thread will want, and
//! none at all if it goes to sleep and its own CPU takes that thread. That is only for the program that last ran
//! there. Any other is left to an idle CPU, since a change of address space costs more than an interrupt.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64};

use escrow_hal::cpu;

use super::runqueue::{self, IDLE, here};

/// Only its own CPU uses it.
pub(super) struct Kicks {
    are_deferred: AtomicBool,
    /// A bit for each CPU.
    owed: AtomicU64,
}

/// Defers kicks until it is dropped, the thread's turn ends, or `cond_resched` next takes interrupts.
pub struct DeferredKicks {
    is_outermost: bool,
}

#[inline]
pub fn defer_kicks() -> DeferredKicks {
    let own = &here().kicks.are_deferred;
    let is_outermost = !own.load(Relaxed);
    own.store(true, Relaxed);
    DeferredKicks { is_outermost }
}

impl Drop for DeferredKicks {
    #[inline]
    fn drop(&mut self) {
        if self.is_outermost {
            here().kicks.stop_deferring();
            here().kicks.send_owed();
        }
    }
}

impl Kicks {
    pub const fn new() -> Self {
        Self { are_deferred: AtomicBool::new(false), owed: AtomicU64::new(0) }
    }

    /// Has `idle` look for work.
    #[inline]
    pub fn rouse(&self, idle: usize) {
        if self.are_deferred.load(Relaxed) { _ = self.owed.fetch_or(1 << idle, Relaxed) } else { send(idle) }
    }

    #[inline]
    pub fn are_deferred(&self) -> bool {
        self.are_deferred.load(Relaxed)
    }

    #[inline]
    pub fn stop_deferring(&self) {
        self.are_deferred.store(false, Relaxed);
    }

    #[inline]
    pub fn send_owed(&self) {
        if self.owed.load(Relaxed) != 0 {
            self.send_if_needed();
        }
    }

    /// One for each thread that still waits: first to the CPUs that were chosen, then to any other that is idle.
    fn send_if_needed(&self) {
        let (owed, all) = (self.owed.swap(0, Relaxed), || 0..cpu::count());
        let waiting: usize = all().map(|cpu| runqueue::of(cpu).waiting()).sum();
        if waiting != 0 {
            all().filter(|cpu| owed & 1 << cpu != 0).for_each(send);
            let others = IDLE.load(SeqCst) & !(1 << cpu::id());
            let more = waiting.saturating_sub(owed.count_ones() as usize);
            all().filter(|cpu| others & 1 << cpu != 0).take(more).for_each(send);
        }
    }
}

#[inline]
fn send(idle: usize) {
    if IDLE.fetch_and(!(1 << idle), SeqCst) & 1 << idle != 0 && idle != cpu::id() {
        cpu::kick(idle);
    }
}
