//! eventfd: a count that writes raise and reads take.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::queue::{Buffer, HasQueue, Queue, View};
use escrow_txn::{Transaction, TxId};
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;

const MAX_COUNT: u64 = u64::MAX - 1;

pub struct EventFd {
    counter: Arc<Counter>,
    /// A read takes one, not all.
    is_semaphore: bool,
}

struct Counter {
    queue: Queue<Count>,
    events: WaitQueue,
}

#[derive(Default)]
struct Count(u64);

impl Count {
    fn take(&mut self, limit: u64) -> u64 {
        let taken = self.0.min(limit);
        self.0 -= taken;
        taken
    }
}

impl Buffer for Count {
    type Item = u64;

    fn is_empty(&self) -> bool {
        self.0 == 0
    }

    fn bytes(&self) -> usize {
        0
    }

    fn cost(_: &u64) -> usize {
        0
    }

    /// A commit cannot be refused, so the count stops at its maximum.
    fn push_back(&mut self, amount: u64) {
        self.0 = self.0.saturating_add(amount).min(MAX_COUNT);
    }

    fn push_front(&mut self, amount: u64) {
        self.push_back(amount);
    }

    fn append(&mut self, later: &mut Self) {
        self.push_back(later.take(MAX_COUNT));
    }
}

impl HasQueue<Count> for Counter {
    fn queue(&self) -> &Queue<Count> {
        &self.queue
    }

    fn wake(&self) {
        self.events.wake_all();
    }
}

fn total(view: &View<'_, Count>) -> u64 {
    view.fold(0, |sum, part| part.0.saturating_add(sum))
}

impl EventFd {
    pub fn new(creator: Option<TxId>, initial: u32, is_semaphore: bool) -> Result<Self> {
        let counter = Arc::new(Counter { queue: Queue::new(creator), events: WaitQueue::new() });
        Queue::lock(&counter, None).write(initial.into())?;
        Ok(Self { counter, is_semaphore })
    }

    fn take(&self, transaction: Option<&Transaction>) -> Result<u64> {
        let (limit, mut count) = (if self.is_semaphore { 1 } else { MAX_COUNT }, 0);
        let mut queue = Queue::lock(&self.counter, transaction);
        while count < limit
            && let Some(taken) = queue.read(|part| Some(part.take(limit - count)))?
        {
            count += taken.item;
            queue.wake();
        }
        if count == 0 { Err(Errno::EAGAIN) } else { Ok(count) }
    }

    fn add(&self, io: &Io<'_, '_>, amount: u64) -> Result<()> {
        let mut queue = Queue::lock(&self.counter, io.tx());
        match total(&queue) {
            _ if amount > MAX_COUNT => Err(Errno::EINVAL),
            total if total.saturating_add(amount) <= MAX_COUNT => queue.write(amount),
            // Readiness promises room only for 1, so a wait could not tell when to end.
            total if total < MAX_COUNT && io.may_wait => Err(Errno::EOVERFLOW),
            _ => Err(Errno::EAGAIN),
        }
    }
}

impl FileOps for EventFd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        let count = self.take(io.tx())?;
        io.buffer.put(count.as_bytes())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        io.buffer.limit_remaining(size_of::<u64>());
        let mut amount = 0u64;
        let outcome = io.buffer.take(amount.as_mut_bytes()).and_then(|()| self.add(io, amount));
        outcome.inspect_err(|_| io.buffer.set_done(0))
    }

    fn poll(&self, _: &Caller, transaction: Option<&Transaction>) -> Ready {
        let (count, mut ready) = (total(&self.counter.queue.view(transaction)), Ready::empty());
        ready.set(Ready::IN, count != 0);
        ready.set(Ready::OUT, count < MAX_COUNT);
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.counter.events)
    }
}
