//! The lock word and the queue of a sleeping lock.
//!
//! Waiters are served in the order in which they came. The last holder hands the lock to the first of them, or
//! to all the readers at the front, and wakes nobody else. So the lock is never free while anybody waits.

use alloc::collections::VecDeque;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use core::task::Waker;

use lock_api::{GuardSend, RawRwLock};

use crate::{SpinLock, machine, might_sleep};

/// The queue is not empty. It changes only under the queue's lock.
const QUEUED: usize = 1;
const WRITER: usize = 2;
/// The rest of the word counts readers.
const READER: usize = 4;

pub struct SleepingLock {
    state: AtomicUsize,
    /// How many waiters have been given the lock so far.
    served: AtomicU64,
    queue: SpinLock<VecDeque<Waiter>>,
}

struct Waiter {
    /// `WRITER` or `READER`.
    role: usize,
    waker: Waker,
}

/// The state with one more holder, if it can have one at once.
#[inline]
fn admit(state: usize, role: usize) -> Option<usize> {
    let obstacles = if role == WRITER { state } else { state & (WRITER | QUEUED) };
    (obstacles == 0).then(|| state + role)
}

impl SleepingLock {
    const fn new() -> Self {
        Self { state: AtomicUsize::new(0), served: AtomicU64::new(0), queue: SpinLock::new(VecDeque::new()) }
    }

    #[cold]
    fn wait(&self, role: usize) {
        let (machine, mut queue) = (machine::get(), self.queue.lock());
        let enter_or_queue = |state| admit(state, role).or(Some(state | QUEUED));
        if self
            .state
            .fetch_update(Acquire, Relaxed, enter_or_queue)
            .is_ok_and(|old| admit(old, role).is_some())
        {
            return;
        }
        let ticket = self.served.load(Relaxed) + queue.len() as u64;
        queue.push_back(Waiter { role, waker: machine.waker() });
        drop(queue);
        while self.served.load(Acquire) <= ticket {
            machine.park(None);
        }
    }

    #[inline]
    fn release(&self, role: usize) {
        if self.state.fetch_sub(role, AcqRel) == role | QUEUED {
            self.hand_over();
        }
    }

    /// The lock has no holder, and `QUEUED` keeps everybody out.
    #[cold]
    fn hand_over(&self) {
        let mut queue = self.queue.lock();
        let readers = queue.iter().take_while(|waiter| waiter.role == READER).count();
        let (count, holders) = if readers == 0 { (1, WRITER) } else { (readers, readers * READER) };
        self.state.store(holders | if queue.len() > count { QUEUED } else { 0 }, Release);
        self.served.fetch_add(count as u64, Release);
        queue.drain(..count).for_each(|waiter| waiter.waker.wake());
    }
}

// SAFETY: a holder is added only by compare-and-swap on a state that admits it, or by `hand_over` when there
// is none.
unsafe impl RawRwLock for SleepingLock {
    const INIT: Self = Self::new();
    type GuardMarker = GuardSend;

    #[inline]
    fn lock_shared(&self) {
        might_sleep();
        if !self.try_lock_shared() {
            self.wait(READER);
        }
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        self.state.fetch_update(Acquire, Relaxed, |state| admit(state, READER)).is_ok()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        self.release(READER);
    }

    #[inline]
    fn lock_exclusive(&self) {
        might_sleep();
        if !self.try_lock_exclusive() {
            self.wait(WRITER);
        }
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.state.compare_exchange(0, WRITER, Acquire, Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        self.release(WRITER);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::vec::Vec;

    use super::*;

    type RwLock<T> = lock_api::RwLock<SleepingLock, T>;

    fn await_waiters(lock: &RwLock<()>, count: usize) {
        // SAFETY: nothing is unlocked through it.
        while unsafe { lock.raw() }.queue.lock().len() != count {
            thread::yield_now();
        }
    }

    #[test]
    fn waiters_are_served_in_order_and_before_a_holder_that_locks_again() {
        let (lock, order) = (&RwLock::new(()), &SpinLock::new(Vec::new()));
        thread::scope(|threads| {
            let held = lock.write();
            for turn in 0..6 {
                threads.spawn(move || match turn % 2 {
                    0 => drop((lock.write(), order.lock().push(turn))),
                    _ => drop((lock.read(), order.lock().push(turn))),
                });
                await_waiters(lock, turn + 1);
            }
            drop(held);
            let _again = lock.write();
            assert_eq!(*order.lock(), [0, 1, 2, 3, 4, 5]);
        });
    }

    #[test]
    fn readers_behind_a_writer_wait_for_it_and_enter_together() {
        let (lock, both_are_in) = (&RwLock::new(()), &std::sync::Barrier::new(2));
        thread::scope(|threads| {
            let held = lock.read();
            threads.spawn(|| drop(lock.write()));
            await_waiters(lock, 1);
            assert!(lock.try_read().is_none());
            (0..2).for_each(|_| _ = threads.spawn(|| (lock.read(), both_are_in.wait()).1));
            await_waiters(lock, 3);
            drop(held);
        });
        assert!(lock.try_write().is_some());
    }
}
