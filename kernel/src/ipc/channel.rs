//! A one-way stream of bytes between processes, which transactions can use.
//!
//! The transaction that made the channel uses it directly, since an abort closes every end. Any
//! other has a view. Its writes collect there, where its own members can read them, and join the rest at
//! the commit. What it reads of the rest is remembered, and put back by an abort.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, Page, SpinLock, WaitQueue};

use super::backlog::Backlog;
use super::queue::{Chunk, Queue};
use crate::Result;
use crate::file::undo::{Within, unless_maker, view_of};
use crate::file::{Io, Ready};
use crate::mm::no_memory;
use crate::tx::Transaction;

pub struct Channel {
    born_in: u64,
    state: SpinLock<State>,
    pub events: Arc<WaitQueue>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Reading,
    Writing,
}

struct State {
    committed: Queue,
    views: Vec<View>,
    capacity: usize,
    ends: [Ends; 2],
    backlog: Backlog,
}

#[derive(Default)]
struct Ends {
    open: usize,
    ever_opened: u64,
    /// For each open end that a transaction has closed, that transaction.
    closed_in: Vec<u64>,
}

#[derive(Default)]
struct View {
    transaction: u64,
    written: Queue,
    consumed: Queue,
    pages_paid_for: usize,
}

impl State {
    fn view(&self, id: u64) -> Option<&View> {
        self.views.iter().find(|view| view.transaction == id)
    }

    fn is_open(&self, side: Side, view: u64) -> bool {
        let ends = &self.ends[side as usize];
        // Output that is held for a commit must not come after the end of the stream.
        let is_held =
            |other: &View| side == Side::Writing && other.transaction != view && !other.written.is_empty();
        ends.open > ends.closed_in.iter().filter(|&&id| id == view).count() || self.views.iter().any(is_held)
    }

    fn available(&self, view: u64) -> usize {
        self.committed.len() + self.view(view).map_or(0, |view| view.written.len())
    }

    fn pages_past_capacity(&self) -> usize {
        self.committed.pages().saturating_sub(self.capacity / PAGE_SIZE)
    }

    /// Whether `transaction` must not add a page that would stay after its end.
    fn is_backlogged_for(&self, transaction: &Transaction) -> bool {
        let held = self.view(transaction.id()).map_or(0, |view| view.written.pages());
        self.committed.pages() + held > self.capacity / PAGE_SIZE
            && transaction.vfs_tx.transaction.contender.party.user != 0
            && Backlog::is_too_large()
    }

    fn room(&self) -> usize {
        self.capacity.saturating_sub(self.committed.len())
    }
}

impl Channel {
    pub fn new(born_in: u64, capacity: usize, events: Arc<WaitQueue>) -> Arc<Self> {
        let state = State {
            committed: Queue::default(),
            views: Vec::new(),
            capacity,
            ends: Default::default(),
            backlog: Backlog::default(),
        };
        Arc::new(Self { born_in, state: SpinLock::new(state), events })
    }

    pub fn open(&self, side: Side) {
        self.change_ends(side, |ends| (ends.open, ends.ever_opened) = (ends.open + 1, ends.ever_opened + 1));
    }

    /// `closed_in` is what [`Self::move_closing`] last set for this end.
    pub fn close(&self, side: Side, closed_in: u64) {
        self.change_ends(side, |ends| {
            ends.open -= 1;
            ends.forget_closing(closed_in);
        });
    }

    /// An end counts as closed for the members of transaction `new`, and no longer for those of `old`.
    pub fn move_closing(&self, side: Side, old: u64, new: u64) {
        self.change_ends(side, |ends| {
            ends.forget_closing(old);
            ends.closed_in.extend((new != 0).then_some(new));
        });
    }

    fn change_ends(&self, side: Side, change: impl FnOnce(&mut Ends)) {
        change(&mut self.state.lock().ends[side as usize]);
        self.events.wake_all();
    }

    /// Whether this side is open now, and how often it has been opened.
    pub fn openings(&self, side: Side, view: u64) -> (bool, u64) {
        let state = self.state.lock();
        (state.is_open(side, view), state.ends[side as usize].ever_opened)
    }

    pub fn available(&self, view: u64) -> usize {
        self.state.lock().available(view)
    }

    pub fn capacity(&self) -> usize {
        self.state.lock().capacity
    }

    /// `EBUSY` if it holds more than that.
    pub fn set_capacity(&self, capacity: usize) -> Result<()> {
        let mut state = self.state.lock();
        if state.committed.len() > capacity {
            return Err(Errno::EBUSY);
        }
        state.capacity = capacity;
        drop(state);
        self.events.wake_all();
        Ok(())
    }

    pub fn ready(&self, side: Side, view: u64) -> Ready {
        let (state, mut ready) = (self.state.lock(), Ready::empty());
        if side == Side::Reading {
            ready.set(Ready::IN, state.available(view) != 0);
            ready.set(Ready::HUNG_UP, !state.is_open(Side::Writing, view));
        } else {
            ready.set(Ready::OUT, state.room() >= PAGE_SIZE || ![0, self.born_in].contains(&view));
            ready.set(Ready::ERROR, !state.is_open(Side::Reading, view));
        }
        ready
    }

    /// The transaction's view, with its user charged for one page more than it holds.
    fn view<'s>(
        self: &Arc<Self>,
        views: &'s mut Vec<View>,
        transaction: &Transaction,
    ) -> Result<&'s mut View> {
        let id = transaction.id();
        let index = match views.iter().position(|view| view.transaction == id) {
            Some(index) => index,
            None => {
                let channel = self.clone();
                transaction.at_end(move |committed| channel.settle(id, committed))?;
                views.push(View { transaction: id, ..View::default() });
                views.len() - 1
            }
        };
        let view = &mut views[index];
        if view.written.pages() + view.consumed.pages() >= view.pages_paid_for {
            transaction.vfs_tx.transaction.charge(PAGE_SIZE)?;
            view.pages_paid_for += 1;
        }
        Ok(view)
    }

    fn settle(&self, transaction: u64, committed: bool) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        for mut view in state.views.extract_if(.., |view| view.transaction == transaction) {
            if committed {
                state.committed.append(view.written);
            } else {
                view.consumed.append(core::mem::take(&mut state.committed));
                state.committed = view.consumed;
            }
        }
        state.backlog.set(state.pages_past_capacity());
        drop(guard);
        self.events.wake_all();
    }

    /// Reads what there is. `EAGAIN` if that is nothing and more may come.
    pub fn read(self: &Arc<Self>, io: &mut Io<'_, '_>) -> Result<()> {
        self.drain(io.transaction, io.buffer.remaining(), |chunk| {
            let start = io.buffer.done();
            let outcome = io.buffer.put_page(Some(&chunk.page), chunk.range.clone());
            chunk.range.start += io.buffer.done() - start;
            outcome
        })
    }

    /// As [`Self::read`]. `deliver` moves the start of each chunk past what it uses, and the rest goes back.
    pub(super) fn drain(
        self: &Arc<Self>,
        within: Within<'_>,
        limit: usize,
        mut deliver: impl FnMut(&mut Chunk) -> Result<()>,
    ) -> Result<()> {
        let (mut left, transaction) = (limit, unless_maker(within, self.born_in));
        while left != 0 {
            let mut guard = self.state.lock();
            let state = &mut *guard;
            let view = view_of(within);
            if state.available(view) == 0 {
                let must_wait = left == limit && state.is_open(Side::Writing, view);
                return if must_wait { Err(Errno::EAGAIN) } else { Ok(()) };
            }
            let (is_own, was_full) = (state.committed.is_empty(), state.room() < PAGE_SIZE);
            let chunk = match transaction.map(|own| self.view(&mut state.views, own)).transpose()? {
                Some(view) if is_own => view.written.pop_front(left),
                Some(view) => {
                    state.committed.pop_front(left).inspect(|taken| view.consumed.push_back(taken.clone()))
                }
                None => state.committed.pop_front(left),
            };
            state.backlog.lower_to(state.pages_past_capacity());
            drop(guard);
            if was_full {
                self.events.wake_all();
            }
            let Some(mut chunk) = chunk else { break };
            left -= chunk.range.len();
            let outcome = deliver(&mut chunk);
            if !chunk.range.is_empty() {
                self.put_back(chunk, transaction.map(|own| own.id()), is_own);
                return outcome;
            }
            escrow_sync::cond_resched();
        }
        Ok(())
    }

    /// Up to `limit` of the bytes that a read would give.
    pub fn peek(&self, view: u64, limit: usize) -> Vec<u8> {
        let state = self.state.lock();
        let chunks =
            state.committed.chunks().chain(state.view(view).into_iter().flat_map(|own| own.written.chunks()));
        chunks.flat_map(Chunk::to_vec).take(limit).collect()
    }

    #[cold]
    fn put_back(&self, chunk: Chunk, view: Option<u64>, is_own: bool) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        match state.views.iter_mut().find(|known| Some(known.transaction) == view) {
            Some(view) if is_own => view.written.push_front(chunk),
            view => {
                view.into_iter().for_each(|view| view.consumed.drop_back(chunk.range.len()));
                state.committed.push_front(chunk);
            }
        }
        drop(guard);
        self.events.wake_all();
    }

    /// Writes up to a page, all or nothing. `EAGAIN` if it does not fit, `EPIPE` if nobody will read it.
    pub fn write(self: &Arc<Self>, io: &mut Io<'_, '_>) -> Result<()> {
        let (before, len) = (io.buffer.done(), io.buffer.remaining().min(PAGE_SIZE));
        if len == 0 {
            return Ok(());
        }
        let page = Page::unfilled().or_else(|_| {
            io.caller.require_memory(PAGE_SIZE).and_then(|()| Page::unfilled().map_err(no_memory))
        })?;
        let chunk = Chunk { page, range: 0..len };
        let outcome = io
            .buffer
            .take_to_page(&chunk.page, 0..len)
            .and_then(|()| self.push(chunk, io.transaction, false));
        outcome.inspect_err(|_| io.buffer.set_done(before))
    }

    /// How much a writer may add. It fails as [`Self::write`] would.
    pub fn room(&self, view: u64) -> Result<usize> {
        let state = self.state.lock();
        match state.room() {
            _ if !state.is_open(Side::Reading, view) => Err(Errno::EPIPE),
            _ if ![0, self.born_in].contains(&view) => Ok(state.capacity),
            ..PAGE_SIZE => Err(Errno::EAGAIN),
            room => Ok(room),
        }
    }

    /// Writes bytes for which there was room, even if another writer has taken that since.
    pub fn fill(self: &Arc<Self>, within: Within<'_>, bytes: &[u8]) -> Result<usize> {
        let mut done = 0;
        let outcome = bytes.chunks(PAGE_SIZE).try_for_each(|part| {
            let chunk = Chunk { page: Page::unfilled().map_err(no_memory)?, range: 0..part.len() };
            chunk.page.write(0, part);
            self.push(chunk, within, true).map(|()| done += part.len())
        });
        if done == 0 { outcome.map(|()| 0) } else { Ok(done) }
    }

    fn push(self: &Arc<Self>, chunk: Chunk, transaction: Within<'_>, may_overfill: bool) -> Result<()> {
        let mut state = self.state.lock();
        match transaction.filter(|own| own.id() != self.born_in) {
            _ if !state.is_open(Side::Reading, transaction.map_or(0, |own| own.id())) => {
                return Err(Errno::EPIPE);
            }
            Some(own) if state.is_backlogged_for(own) => return Err(Errno::ENOMEM),
            // Its reader may be outside and so unable to make room, so only the user's budget bounds it.
            Some(own) => self.view(&mut state.views, own)?.written.push_back(chunk),
            None if state.room() < chunk.range.len() && !may_overfill => return Err(Errno::EAGAIN),
            None => state.committed.push_back(chunk),
        }
        drop(state);
        self.events.wake_all();
        Ok(())
    }
}

impl Ends {
    fn forget_closing(&mut self, transaction: u64) {
        if let Some(index) = self.closed_in.iter().position(|&id| id == transaction) {
            self.closed_in.swap_remove(index);
        }
    }
}
