//! The queue of an inotify instance, and the records that a read gives.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, memory};
use escrow_txn::queue::{HasQueue, Message, Messages, Queue};
use escrow_txn::{Transaction, TxId};
use linux_raw_sys::general as linux;
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::Io;
use crate::mm::quota::{Charge, Quota};

/// The size of `struct inotify_event`, to a multiple of which names are padded.
const HEADER_LEN: usize = 16;
/// What an event is taken to cost, besides its name.
const EVENT_BYTES: usize = 128;

pub struct EventQueue {
    queue: Queue<Messages<Record>>,
    max_queued: usize,
    pub quota: Quota,
    pub readers: WaitQueue,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Event {
    pub wd: i32,
    pub mask: u32,
    pub cookie: u32,
    pub name: Option<Arc<[u8]>>,
}

#[derive(Clone)]
pub struct Record {
    event: Event,
    _charge: Option<Arc<Charge>>,
}

impl Message for Record {}

impl Event {
    pub const OVERFLOW: Self = Self { wd: -1, mask: linux::IN_Q_OVERFLOW, cookie: 0, name: None };

    /// The last event of a watch.
    pub fn ignored(wd: i32) -> Self {
        Self { wd, mask: linux::IN_IGNORED, cookie: 0, name: None }
    }

    fn padded_name_len(&self) -> usize {
        self.name.as_ref().map_or(0, |name| (name.len() + 1).next_multiple_of(HEADER_LEN))
    }

    fn len(&self) -> usize {
        HEADER_LEN + self.padded_name_len()
    }

    fn encode(&self) -> Vec<u8> {
        let header = [self.wd as u32, self.mask, self.cookie, self.padded_name_len() as u32];
        let mut bytes = [header.as_bytes(), self.name.as_deref().unwrap_or_default()].concat();
        bytes.resize(self.len(), 0);
        bytes
    }
}

impl HasQueue<Messages<Record>> for EventQueue {
    fn queue(&self) -> &Queue<Messages<Record>> {
        &self.queue
    }

    fn wake(&self) {
        self.readers.wake_all();
    }
}

impl EventQueue {
    pub fn new(creator: Option<TxId>, quota: Quota, max_queued: usize) -> Arc<Self> {
        Arc::new(Self { queue: Queue::new(creator), max_queued, quota, readers: WaitQueue::new() })
    }

    /// An event that repeats the last is dropped. One that finds no room becomes an overflow.
    pub fn post(self: &Arc<Self>, transaction: Option<&Transaction>, event: Event) {
        let bytes = EVENT_BYTES + event.name.as_ref().map_or(0, |name| name.len());
        let charge = memory::require(bytes).ok().and_then(|()| self.quota.charge(bytes).ok()).map(Arc::new);
        if charge.is_none()
            || self.push(transaction, Record { event, _charge: charge }, self.max_queued).is_err()
        {
            let _ =
                self.push(transaction, Record { event: Event::OVERFLOW, _charge: None }, self.max_queued + 1);
        }
    }

    fn push(self: &Arc<Self>, transaction: Option<&Transaction>, record: Record, limit: usize) -> Result<()> {
        let mut queue = Queue::lock(self, transaction);
        let last = queue.parts().next_back().and_then(|part| part.iter().next_back());
        if last.is_some_and(|last| last.event == record.event) {
            return Ok(());
        } else if queue.parts().map(Messages::weight).sum::<usize>() >= limit {
            return Err(Errno::EAGAIN);
        }
        match queue.write(record.clone()) {
            // The transaction has ended since the caller chose it.
            Err(Errno::ECANCELED) if transaction.is_some_and(Transaction::has_committed) => {
                drop(queue);
                self.push(None, record, limit)
            }
            outcome => outcome,
        }
    }

    /// Sends what a transaction that has just committed holds here, ahead of later events.
    pub fn release_held(self: &Arc<Self>, transaction: &Transaction) {
        Queue::lock(self, Some(transaction)).release_held();
    }

    pub fn is_empty(&self, transaction: Option<&Transaction>) -> bool {
        self.queue.view(transaction).is_empty()
    }

    /// The bytes that reads would give.
    pub fn available(&self, transaction: Option<&Transaction>) -> usize {
        self.queue.view(transaction).parts().flat_map(Messages::iter).map(|record| record.event.len()).sum()
    }

    /// `EINVAL` if the first event does not fit.
    pub fn read(self: &Arc<Self>, io: &mut Io<'_, '_>) -> Result<()> {
        loop {
            let (mut is_too_long, before) = (false, io.buffer.done());
            let taken = Queue::lock(self, io.tx()).read(|records| {
                is_too_long = records.front()?.event.len() > io.buffer.remaining();
                if is_too_long { None } else { records.pop_front() }
            })?;
            let taken = match taken {
                Some(taken) => taken,
                None if before != 0 => return Ok(()),
                None => return Err(if is_too_long { Errno::EINVAL } else { Errno::EAGAIN }),
            };
            if let Err(errno) = io.buffer.put(&taken.item.event.encode()) {
                io.buffer.set_done(before);
                Queue::lock(self, io.tx()).unread(taken);
                return Err(errno);
            }
            escrow_sync::cond_resched();
        }
    }
}
