//! A transaction: its status word and its workset.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::{AnyRef, Ref};

use crate::platform::atomic::{AtomicU8, Ordering::SeqCst};
use crate::platform::{SpinLock, WaitQueue};
use crate::stripes::StripeSet;
use crate::{Budget, Charge, Contender, Has, Object, Party, Payload};

/// What a mark is taken to cost, with its shadow and its share of the object that it pins.
const BYTES_PER_MARK: usize = 448;
/// Enough for most, so that a short transaction never moves its workset.
const MARKS_OF_ONE_CALL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Active,
    /// It touches nothing new, and wins every conflict.
    Prepared,
    Committing,
    Committed,
    Aborted,
}

/// Why a transaction was aborted.
#[derive(Clone)]
pub struct Abort {
    pub cause: Cause,
    /// The process that brought it about, or 0.
    pub pid: u32,
    /// The object that conflicted, or the call that was not supported.
    pub subject: Vec<u8>,
    /// The transaction that won, which a retry does well to wait for.
    pub winner: Option<Weak<Transaction>>,
}

impl Abort {
    pub fn new(cause: Cause, pid: u32) -> Self {
        Self { cause, pid, subject: Vec::new(), winner: None }
    }
}

/// The threads that run a transaction.
pub trait Members: Send + Sync {
    /// The transaction has just been aborted. Its owner must come to [`crate::Domain::roll_back`].
    fn aborted(&self);

    /// Whether a member sleeps on something that, directly or not, `waiter` has to provide.
    fn depend_on(&self, waiter: &Party) -> bool;
}

pub struct Transaction {
    pub id: u64,
    pub contender: Contender,
    state: AtomicU8,
    /// Locked across the change of `state` to `Aborted`, so whoever sees that state finds the reason.
    abort: SpinLock<Option<Abort>>,
    pub(crate) workset: SpinLock<Workset>,
    pub(crate) members: SpinLock<Option<Weak<dyn Members>>>,
    /// Woken when it has committed or been aborted.
    pub ended: WaitQueue,
}

pub(crate) struct Workset {
    pub entries: Vec<Entry>,
    pub written: StripeSet,
    pub charge: Charge,
}

/// One payload of one object, with its types erased.
pub(crate) struct Entry {
    object: AnyRef,
    settle: fn(&AnyRef, &Transaction, bool),
}

impl Entry {
    pub fn settle(self, transaction: &Transaction, publish: bool) {
        (self.settle)(&self.object, transaction, publish);
    }
}

fn settle<T: Payload, O: Has<T>>(object: &AnyRef, transaction: &Transaction, publish: bool) {
    if let Some(object) = object.downcast::<O>()
        && object.versioned().settle(transaction, publish)
    {
        if publish { O::changed(object) } else { O::discarded(object) }
    }
}

impl Transaction {
    pub(crate) fn new(id: u64, contender: Contender, budget: Arc<Budget>) -> Self {
        let workset = Workset {
            entries: Vec::with_capacity(MARKS_OF_ONE_CALL),
            written: StripeSet::default(),
            charge: Charge::new(budget),
        };
        Self {
            id,
            contender,
            state: AtomicU8::new(State::Active as u8),
            abort: SpinLock::new(None),
            workset: SpinLock::new(workset),
            members: SpinLock::new(None),
            ended: WaitQueue::new(),
        }
    }

    pub fn set_members(&self, members: Weak<dyn Members>) {
        *self.members.lock() = Some(members);
    }

    pub(crate) fn members(&self) -> Option<Arc<dyn Members>> {
        self.members.lock().as_ref().and_then(Weak::upgrade)
    }

    #[inline]
    pub fn state(&self) -> State {
        use State::*;
        [Active, Prepared, Committing, Committed, Aborted][usize::from(self.state.load(SeqCst))]
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        self.state.load(SeqCst) == State::Aborted as u8
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state(), State::Committed | State::Aborted)
    }

    pub(crate) fn advance(&self, from: State, to: State) -> bool {
        self.state.compare_exchange(from as u8, to as u8, SeqCst, SeqCst).is_ok()
    }

    /// `ECANCELED` if it has already lost.
    pub fn prepare(&self) -> Result<(), Errno> {
        self.advance(State::Active, State::Prepared);
        if self.state() == State::Prepared { Ok(()) } else { Err(Errno::ECANCELED) }
    }

    /// Aborts at once, unless it is too late. From here on its marks stop nobody.
    pub fn abort(&self, reason: Abort) -> bool {
        let mut record = self.abort.lock();
        let overrides_prepare = reason.cause != Cause::Conflict;
        let aborted = self.advance(State::Active, State::Aborted)
            || overrides_prepare && self.advance(State::Prepared, State::Aborted);
        if aborted {
            *record = Some(reason);
            drop(record);
            self.ended.wake_all();
            if let Some(members) = self.members() {
                members.aborted();
            }
        }
        aborted
    }

    pub fn abort_reason(&self) -> Option<Abort> {
        self.abort.lock().clone()
    }

    /// Counts memory that it pins outside its workset against its user's budget.
    pub fn charge(&self, bytes: usize) -> Result<(), Errno> {
        self.workset.lock().charge.grow(bytes)
    }

    /// Takes back part of a `charge`.
    pub fn refund(&self, bytes: usize) {
        self.workset.lock().charge.shrink(bytes);
    }

    /// The number of payloads in the workset, and the bytes charged.
    pub fn size(&self) -> (usize, usize) {
        let workset = self.workset.lock();
        (workset.entries.len(), workset.charge.bytes())
    }

    /// The objects of one type that it has used, each once.
    pub fn objects<O: Object>(&self) -> Vec<Ref<O>> {
        let workset = self.workset.lock();
        let mut objects: Vec<Ref<O>> =
            workset.entries.iter().filter_map(|entry| entry.object.downcast().cloned()).collect();
        drop(workset);
        objects.sort_unstable_by_key(Ref::as_ptr);
        objects.dedup_by(|a, b| Ref::ptr_eq(a, b));
        objects
    }

    pub(crate) fn require_active(&self) -> Result<(), Errno> {
        match self.state() {
            State::Active => Ok(()),
            State::Prepared => Err(Errno::EBUSY),
            _ => Err(Errno::ECANCELED),
        }
    }

    /// Lets it widen a mark, or with `object` make a new one. The state is read under the workset's lock,
    /// so nothing is added behind a roll-back that has emptied it.
    pub(crate) fn enlist<T: Payload, O: Has<T>>(&self, object: Option<&Ref<O>>) -> Result<(), Errno> {
        let mut workset = self.workset.lock();
        self.require_active()?;
        if let Some(object) = object {
            workset.charge.grow(BYTES_PER_MARK)?;
            workset.entries.push(Entry { object: AnyRef::new(object.clone()), settle: settle::<T, O> });
        }
        Ok(())
    }

    pub(crate) fn settle_workset(&self, publish: bool) {
        let entries = {
            let mut workset = self.workset.lock();
            workset.charge.clear();
            core::mem::take(&mut workset.entries)
        };
        for entry in entries {
            entry.settle(self, publish);
        }
    }
}
