//! Requests that sleep until the device answers, from any number of threads at once.
//!
//! Whoever wakes first collects every answer and leaves it under its owner's ticket. The interrupt for
//! that answer wakes the owner too, and also those who wait for room in the queue.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::{SpinLock, WaitQueue};

use super::{Chain, Request, Virtqueue};

pub struct RequestQueue<R> {
    state: SpinLock<State<R>>,
    events: Arc<WaitQueue>,
}

pub struct Ticketed<R> {
    ticket: u64,
    request: R,
}

impl<R: Request> Request for Ticketed<R> {
    fn lend<'a>(&'a self, chain: &mut Chain<'a>) {
        self.request.lend(chain);
    }
}

struct State<R> {
    queue: Virtqueue<Ticketed<R>>,
    next_ticket: u64,
    /// Each with the bytes that the device wrote.
    answers: Vec<(Ticketed<R>, usize)>,
}

impl<R: Request> RequestQueue<R> {
    pub fn new(queue: Virtqueue<Ticketed<R>>, events: Arc<WaitQueue>) -> Self {
        Self { state: SpinLock::new(State { queue, next_ticket: 0, answers: Vec::new() }), events }
    }

    /// Runs the requests, as many at a time as fit. `done` gets each back, in any order, with the bytes that the
    /// device wrote. It and the iterator run under a spin lock.
    pub fn run(&self, requests: impl IntoIterator<Item = R>, mut done: impl FnMut(R, usize)) {
        let mut requests = requests.into_iter().peekable();
        let (mut ticket, mut in_flight) = (None, 0);
        self.events.wait(|| {
            let state = &mut *self.state.lock();
            let ticket = *ticket.get_or_insert_with(|| {
                state.next_ticket += 1;
                state.next_ticket
            });
            while let Some(answer) = state.queue.get_buf() {
                state.answers.push(answer);
            }
            for (own, written) in state.answers.extract_if(.., |(answer, _)| answer.ticket == ticket) {
                in_flight -= 1;
                done(own.request, written);
            }
            while let Some(request) = requests.next_if(|_| state.queue.has_room()) {
                state.queue.add(Ticketed { ticket, request });
                in_flight += 1;
            }
            state.queue.kick();
            (in_flight == 0 && requests.peek().is_none()).then_some(())
        });
    }

    pub fn run_one(&self, request: R) -> (R, usize) {
        let mut answer = None;
        self.run([request], |request, written| answer = Some((request, written)));
        answer.expect("each request comes back")
    }
}
