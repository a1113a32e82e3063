//! The bytes in a pipe, and its capacity.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_sync::{Once, PAGE_SIZE, Page, SpinLock, WaitQueue};
use escrow_txn::queue::{Bytes, Chunk, HasQueue, Queue, Side, View};
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};

use crate::file::unread_pages::Backlog;
use crate::file::{Io, Ready};
use crate::mm::no_memory;
use crate::{Result, system};

pub struct PipeBuffer {
    queue: Queue<Bytes>,
    first_capacity: usize,
    /// Most pipes never need it.
    capacity: Once<Var<usize, Resized>>,
    /// The page of the last short write, for the next. The charge for the capacity covers it.
    spare: SpinLock<Option<Page>>,
    backlog: Backlog,
    pub(super) events: Arc<Events>,
}

/// Both sides wait on one queue, so each counts the wake-ups that are for it.
#[derive(Default)]
pub(super) struct Events {
    pub waiters: WaitQueue,
    edges: [AtomicU64; 2],
}

impl Events {
    pub fn edges(&self, side: Side) -> u64 {
        self.edges[usize::from(side == Side::Reading)].load(SeqCst)
    }

    /// Comes before the wake-up.
    #[inline]
    pub fn note_edge(&self, side: Side) {
        self.edges[usize::from(side == Side::Reading)].fetch_add(1, SeqCst);
    }

    pub fn note_edges(&self) {
        [Side::Reading, Side::Writing].into_iter().for_each(|side| self.note_edge(side));
    }
}

struct Resized(Arc<Events>);

impl<V> Observer<V> for Resized {
    fn changed(&self, _: &V) {
        self.0.note_edge(Side::Writing);
        self.0.waiters.wake_all();
    }
}

impl HasQueue<Bytes> for PipeBuffer {
    #[inline]
    fn queue(&self) -> &Queue<Bytes> {
        &self.queue
    }

    #[inline]
    fn wake(&self) {
        self.events.waiters.wake_all();
    }

    fn settled(self: &Arc<Self>, _: bool) {
        self.backlog.set(self.pages_past_capacity(&self.queue.view(None)));
        self.events.note_edges();
        self.wake();
    }
}

#[inline(never)]
fn glance(capacity: &Var<usize, Resized>, transaction: Option<&Transaction>) -> usize {
    capacity.glance(transaction)
}

impl PipeBuffer {
    pub(super) fn new(creator: Option<TxId>, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            queue: Queue::new(creator),
            first_capacity: capacity,
            capacity: Once::new(),
            spare: SpinLock::new(None),
            backlog: Backlog::default(),
            events: Arc::default(),
        })
    }

    #[inline(always)]
    fn capacity(&self, transaction: Option<&Transaction>) -> usize {
        match self.capacity.get() {
            None => self.first_capacity,
            Some(capacity) => glance(capacity, transaction),
        }
    }

    fn versioned_capacity(&self) -> &Var<usize, Resized> {
        let new = || {
            Var::observed(
                "pipe size",
                self.queue.creator(),
                self.first_capacity,
                Resized(self.events.clone()),
            )
        };
        self.capacity.call_once(new)
    }

    pub(super) fn get_capacity(&self, actor: Actor<'_>) -> Result<usize> {
        self.versioned_capacity().read(system::domain(), actor)
    }

    /// `EBUSY` if it holds more than that.
    pub(super) fn set_capacity(&self, actor: Actor<'_>, new: usize) -> Result<()> {
        self.versioned_capacity().update(system::domain(), actor, |capacity| {
            *capacity = new;
            if self.queue.view(None).sum_shared(Bytes::len) > new { Err(Errno::EBUSY) } else { Ok(()) }
        })
    }

    /// What a write that is not held may add.
    #[inline(always)]
    fn free_space(&self, view: &View<'_, Bytes>) -> usize {
        self.capacity(None).saturating_sub(view.sum_shared(Bytes::len))
    }

    fn pages_past_capacity(&self, view: &View<'_, Bytes>) -> usize {
        view.sum_shared(Bytes::pages).saturating_sub(self.capacity(None) / PAGE_SIZE)
    }

    /// Whether `transaction` must not add a page that would stay after its end.
    #[inline(never)]
    fn is_backlogged(&self, view: &View<'_, Bytes>, transaction: &Transaction) -> bool {
        Backlog::is_closed_to(transaction)
            && view.parts().map(Bytes::pages).sum::<usize>() > self.capacity(Some(transaction)) / PAGE_SIZE
    }

    pub(super) fn available(&self, transaction: Option<&Transaction>) -> usize {
        self.queue.view(transaction).parts().map(Bytes::len).sum()
    }

    #[inline]
    pub(super) fn poll(&self, view: &View<'_, Bytes>, side: Side) -> Ready {
        let mut ready = Ready::empty();
        if side == Side::Reading {
            ready.set(Ready::IN, !view.is_empty());
            ready.set(Ready::HUNG_UP, !view.is_open(Side::Writing));
        } else {
            ready.set(Ready::OUT, view.holds_output() || self.free_space(view) >= PAGE_SIZE);
            ready.set(Ready::ERROR, !view.is_open(Side::Reading));
        }
        ready
    }

    /// Reads what there is. `EAGAIN` if that is nothing and more may come.
    pub(super) fn read(self: &Arc<Self>, io: &mut Io<'_, '_>) -> Result<()> {
        self.drain(io.tx(), io.buffer.remaining(), |chunk| {
            let start = io.buffer.done();
            let outcome = io.buffer.put_page(Some(&chunk.page), chunk.range.clone());
            chunk.range.start += io.buffer.done() - start;
            outcome
        })
    }

    /// As [`Self::read`]. `deliver` moves the start of each chunk past what it uses, and the rest goes back.
    pub fn drain(
        self: &Arc<Self>,
        transaction: Option<&Transaction>,
        limit: usize,
        mut deliver: impl FnMut(&mut Chunk) -> Result<()>,
    ) -> Result<()> {
        let mut left = limit;
        while left != 0 {
            let mut queue = Queue::lock(self, transaction);
            if queue.is_empty() {
                let must_wait = left == limit && queue.is_open(Side::Writing);
                return if must_wait { Err(Errno::EAGAIN) } else { Ok(()) };
            }
            if self.free_space(&queue) < PAGE_SIZE {
                self.events.note_edge(Side::Writing);
                queue.wake();
            }
            let Some(mut taken) = queue.read(|bytes| bytes.pop_front(left))? else { break };
            if self.backlog.pages() != 0 {
                self.backlog.set(self.backlog.pages().min(self.pages_past_capacity(&queue)));
            }
            drop(queue);
            left -= taken.item.range.len();
            let outcome = deliver(&mut taken.item);
            if !taken.item.range.is_empty() {
                let mut queue = Queue::lock(self, transaction);
                self.events.note_edge(Side::Reading);
                queue.unread(taken);
                return outcome;
            } else if taken.item.range.end < PAGE_SIZE && taken.item.page.is_unique() {
                *self.spare.lock() = Some(taken.item.page);
            }
            if left != 0 {
                escrow_sync::cond_resched();
            }
        }
        Ok(())
    }

    /// Up to `limit` of the bytes that a read would give.
    pub fn peek(&self, transaction: Option<&Transaction>, limit: usize) -> Vec<u8> {
        let view = self.queue.view(transaction);
        view.parts().flat_map(Bytes::chunks).flat_map(Chunk::to_vec).take(limit).collect()
    }

    /// Writes up to a page, all or nothing. `EAGAIN` if it does not fit, `EPIPE` if nobody will read it.
    pub(super) fn write(self: &Arc<Self>, io: &mut Io<'_, '_>) -> Result<()> {
        let (before, len) = (io.buffer.done(), io.buffer.remaining().min(PAGE_SIZE));
        if len == 0 {
            return Ok(());
        }
        let spare = if len < PAGE_SIZE { self.spare.lock().take() } else { None };
        let page = spare.map_or_else(Page::unfilled, Ok).or_else(|_| {
            io.caller.require_memory(PAGE_SIZE).and_then(|()| Page::unfilled().map_err(no_memory))
        })?;
        let chunk = Chunk { page, range: 0..len };
        let outcome =
            io.buffer.take_to_page(&chunk.page, 0..len).and_then(|()| self.push(chunk, io.tx(), false));
        outcome.inspect_err(|_| io.buffer.set_done(before))
    }

    /// How much a writer may add. It fails as [`Self::write`] would.
    pub fn room(&self, transaction: Option<&Transaction>) -> Result<usize> {
        let view = self.queue.view(transaction);
        match self.free_space(&view) {
            _ if !view.is_open(Side::Reading) => Err(Errno::EPIPE),
            _ if view.holds_output() => Ok(self.capacity(transaction)),
            ..PAGE_SIZE => Err(Errno::EAGAIN),
            room => Ok(room),
        }
    }

    /// Writes bytes for which there was room, even if another writer has taken that since.
    pub fn fill(self: &Arc<Self>, transaction: Option<&Transaction>, bytes: &[u8]) -> Result<usize> {
        let mut done = 0;
        let outcome = bytes.chunks(PAGE_SIZE).try_for_each(|part| {
            let chunk = Chunk { page: Page::unfilled().map_err(no_memory)?, range: 0..part.len() };
            chunk.page.write(0, part);
            self.push(chunk, transaction, true).map(|()| done += part.len())
        });
        if done == 0 { outcome.map(|()| 0) } else { Ok(done) }
    }

    #[inline(always)]
    fn push(
        self: &Arc<Self>,
        chunk: Chunk,
        transaction: Option<&Transaction>,
        may_overfill: bool,
    ) -> Result<()> {
        let mut queue = Queue::lock(self, transaction);
        match transaction.filter(|_| queue.holds_output()) {
            _ if !queue.is_open(Side::Reading) => Err(Errno::EPIPE),
            Some(own) if self.is_backlogged(&queue, own) => Err(Errno::ENOMEM),
            None if !may_overfill && self.free_space(&queue) < chunk.range.len() => Err(Errno::EAGAIN),
            _ => queue.write(chunk).inspect(|()| self.events.note_edge(Side::Reading)),
        }
    }
}
