//! Requests that sleep until the device answers, from any number of tasks at once.
//!
//! Whoever wakes first collects every answer and leaves it under its owner's ticket. The interrupt for
//! that answer wakes the owner too, and also those who wait for room in the ring.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::{SpinLock, WaitQueue};

use super::ring::{Chain, Ring};

pub struct Requests<const SIZE: usize> {
    state: SpinLock<State<SIZE>>,
    events: Arc<WaitQueue>,
}

struct State<const SIZE: usize> {
    ring: Ring<u64, SIZE>,
    next_ticket: u64,
    /// Tickets, each with the bytes written for one of its chains.
    answers: Vec<(u64, usize)>,
}

impl<const SIZE: usize> Requests<SIZE> {
    pub fn new(ring: Ring<u64, SIZE>, events: Arc<WaitQueue>) -> Self {
        Self { state: SpinLock::new(State { ring, next_ticket: 0, answers: Vec::new() }), events }
    }

    /// Runs the chains, as many at a time as fit, and returns how many bytes the device wrote in all.
    ///
    /// # Safety
    /// Their buffers are valid, and are left to the device, until this returns.
    pub unsafe fn run(&self, chains: impl IntoIterator<Item = Chain>) -> usize {
        let mut chains = chains.into_iter().peekable();
        let (mut ticket, mut in_flight, mut total) = (None, 0, 0);
        self.events.wait(|| {
            let state = &mut *self.state.lock();
            let ticket = *ticket.get_or_insert_with(|| {
                state.next_ticket += 1;
                state.next_ticket
            });
            while let Some(answer) = state.ring.collect() {
                state.answers.push(answer);
            }
            for (_, written) in state.answers.extract_if(.., |(owner, _)| *owner == ticket) {
                in_flight -= 1;
                total += written;
            }
            while let Some(chain) = chains.next_if(|_| state.ring.has_room()) {
                // SAFETY: this function returns only once the chain has been collected.
                unsafe { state.ring.submit(chain, ticket) };
                in_flight += 1;
            }
            state.ring.notify();
            (in_flight == 0 && chains.peek().is_none()).then_some(total)
        })
    }
}
