//! Waiting for a condition.
//!
//! A waiter registers, then tests its condition, then parks. A waker changes the condition, then wakes
//! the queue. In that order no wake-up is lost.

use alloc::vec::Vec;
use core::task::Waker;

use crate::{SpinLock, machine};

/// Why an interruptible wait ended without its condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Woken {
    Interrupted,
    TimedOut,
}

pub struct WaitQueue {
    waiters: SpinLock<Waiters>,
}

struct Waiters {
    next_ticket: u64,
    list: Vec<(u64, Waker)>,
}

/// A thread's place in a queue, which it leaves on drop.
pub struct Registration<'a> {
    queue: &'a WaitQueue,
    ticket: u64,
}

/// Through `new`, so that all queues are one lock class: a wake-up goes from a file to the epolls that watch it,
/// in an order that the objects give and their types do not.
impl Default for WaitQueue {
    fn default() -> Self {
        Self::new()
    }
}

impl WaitQueue {
    pub const fn new() -> Self {
        Self { waiters: SpinLock::new(Waiters { next_ticket: 0, list: Vec::new() }) }
    }

    /// Has the calling thread woken by every `wake_all` from now on. For waiting on several queues.
    pub fn register(&self) -> Registration<'_> {
        Registration { queue: self, ticket: self.subscribe(machine::get().waker()) }
    }

    /// Has `waker` run, under the queue's lock, by every `wake_all` until its ticket is handed back.
    pub fn subscribe(&self, waker: Waker) -> u64 {
        let mut waiters = self.waiters.lock();
        let ticket = waiters.next_ticket;
        waiters.next_ticket += 1;
        waiters.list.push((ticket, waker));
        ticket
    }

    pub fn unsubscribe(&self, ticket: u64) {
        let mut waiters = self.waiters.lock();
        if let Some(index) = waiters.list.iter().position(|(known, _)| *known == ticket) {
            waiters.list.swap_remove(index);
        }
    }

    pub fn wake_all(&self) {
        for (_, waker) in &self.waiters.lock().list {
            waker.wake_by_ref();
        }
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiters.lock().list.is_empty()
    }

    /// Sleeps until `ready` gives a value. Nothing interrupts it.
    pub fn wait<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        if let Some(value) = ready() {
            return value;
        }
        let _registered = self.register();
        loop {
            match ready() {
                Some(value) => return value,
                None => machine::get().park(None),
            }
        }
    }

    /// Sleeps until `ready` gives a value, the thread is interrupted, or `deadline` passes.
    pub fn wait_interruptible<T>(
        &self,
        deadline: Option<u64>,
        mut ready: impl FnMut() -> Option<T>,
    ) -> Result<T, Woken> {
        if let Some(value) = ready() {
            return Ok(value);
        }
        let machine = machine::get();
        let _registered = self.register();
        loop {
            if let Some(value) = ready() {
                return Ok(value);
            }
            if machine.interrupted() {
                return Err(Woken::Interrupted);
            }
            if deadline.is_some_and(|deadline| machine.now() >= deadline) {
                return Err(Woken::TimedOut);
            }
            machine.park(deadline);
        }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.queue.unsubscribe(self.ticket);
    }
}
