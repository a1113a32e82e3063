//! eventfd: a count that writes raise and reads take.
//!
//! What a transaction adds is seen only by its members until the commit, and an abort gives back what it took.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue};
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::undo::{Within, unless_maker};
use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;

const MOST: u64 = u64::MAX - 1;

pub struct Counter(Arc<Shared>);

struct Shared {
    born_in: u64,
    /// A read takes one, not all.
    is_semaphore: bool,
    state: SpinLock<State>,
    events: WaitQueue,
}

struct State {
    committed: u64,
    views: Vec<View>,
}

#[derive(Default)]
struct View {
    transaction: u64,
    added: u64,
    taken: u64,
}

impl Counter {
    pub fn new(caller: &Caller, initial: u32, is_semaphore: bool) -> Self {
        let state = SpinLock::new(State { committed: initial.into(), views: Vec::new() });
        Self(Arc::new(Shared {
            born_in: caller.transaction_id(),
            is_semaphore,
            state,
            events: WaitQueue::new(),
        }))
    }

    /// `change` gets the committed count, and the transaction's view if it needs one.
    fn change<T>(
        &self,
        within: Within<'_>,
        change: impl FnOnce(&mut u64, Option<&mut View>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.0.state.lock();
        let (State { committed, views }, own) = (&mut *state, unless_maker(within, self.0.born_in));
        if let Some(own) = own.filter(|own| views.iter().all(|view| view.transaction != own.id())) {
            let (shared, transaction) = (self.0.clone(), own.id());
            own.at_end(move |committed| shared.settle(transaction, committed))?;
            views.push(View { transaction, ..View::default() });
        }
        let outcome =
            change(committed, own.and_then(|own| views.iter_mut().find(|view| view.transaction == own.id())));
        drop(state);
        outcome.inspect(|_| self.0.events.wake_all())
    }
}

impl Shared {
    fn settle(&self, transaction: u64, committed: bool) {
        let mut state = self.state.lock();
        let view =
            state.views.extract_if(.., |view| view.transaction == transaction).next().unwrap_or_default();
        state.committed =
            state.committed.saturating_add(if committed { view.added } else { view.taken }).min(MOST);
        drop(state);
        self.events.wake_all();
    }
}

impl FileOps for Counter {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        let limit = if self.0.is_semaphore { 1 } else { MOST };
        let count = self.change(io.transaction, |committed, view| {
            let mut count = limit.min(*committed);
            *committed -= count;
            if let Some(view) = view {
                let own = view.added.min(limit - count);
                (view.taken, view.added) = (view.taken.saturating_add(count), view.added - own);
                count += own;
            }
            if count == 0 { Err(Errno::EAGAIN) } else { Ok(count) }
        })?;
        io.buffer.put(count.as_bytes())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<u64>())?;
        io.buffer.limit_remaining(size_of::<u64>());
        let mut amount = 0u64;
        let outcome = io.buffer.take(amount.as_mut_bytes()).and_then(|()| {
            self.change(io.transaction, |committed, view| {
                let total = committed.saturating_add(view.as_ref().map_or(0, |view| view.added));
                if amount > MOST {
                    return Err(Errno::EINVAL);
                } else if total.saturating_add(amount) > MOST {
                    // Readiness promises room only for 1, so a wait could not tell when to end.
                    return Err(if total >= MOST || !io.may_wait { Errno::EAGAIN } else { Errno::EOVERFLOW });
                }
                *view.map_or(committed, |view| &mut view.added) += amount;
                Ok(())
            })
        });
        outcome.inspect_err(|_| io.buffer.set_done(0))
    }

    fn ready(&self, view: u64) -> Ready {
        let (state, mut ready) = (self.0.state.lock(), Ready::empty());
        let own = state.views.iter().find(|own| own.transaction == view).map_or(0, |own| own.added);
        let count = state.committed.saturating_add(own);
        ready.set(Ready::IN, count != 0);
        ready.set(Ready::OUT, count < MOST);
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.0.events)
    }
}
