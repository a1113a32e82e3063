//! A transaction: its status word and its workset.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::{AnyRef, PAGE_SIZE, Ref, cond_resched, memory};

use crate::platform::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst};
use crate::platform::{SpinLock, WaitQueue};
use crate::retry::RetryQueue;
use crate::stripes::StripeSet;
use crate::{Budget, Charge, ChunkedVec, Contender, Has, Object, Party, Payload, TxId, Winner};

/// Transactions leave one part in this many of memory to the calls outside them.
const HEADROOM_SHARE: usize = 64;
/// Enough for most, so that a short transaction never moves its workset.
const MARKS_OF_ONE_CALL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Active,
    /// It touches no new file, and wins every conflict.
    Prepared,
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
    pub winner: Option<Winner>,
    /// When its user may hold others up again, or 0.
    pub retry_at: u64,
}

impl Abort {
    pub fn new(cause: Cause, pid: u32) -> Self {
        Self { cause, pid, subject: Vec::new(), winner: None, retry_at: 0 }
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
    pub id: TxId,
    /// The transaction whose member runs this one, from outside it.
    outer: Option<TxId>,
    pub contender: Contender,
    state: AtomicU8,
    /// Locked across the change of `state` to `Aborted`, so whoever sees that state finds the reason.
    abort: SpinLock<Option<Abort>>,
    pub(crate) workset: SpinLock<Workset>,
    members: SpinLock<Option<Weak<dyn Members>>>,
    /// The calls that wait for it to end.
    waiters: AtomicUsize,
    pub(crate) losers: SpinLock<Option<Arc<RetryQueue>>>,
    /// Woken when it has committed or been aborted, and when a call starts to wait for that.
    pub ended: WaitQueue,
}

pub(crate) struct Workset {
    entries: ChunkedVec<Entry>,
    /// In the order of their first use. They are settled last, and then this is `None`.
    queues: Option<Vec<QueueEntry>>,
    pub written: StripeSet,
    charge: Charge,
    pinned: Vec<Box<dyn Send>>,
}

impl Workset {
    #[inline]
    fn charge(&mut self, bytes: usize) -> Result<(), Errno> {
        if self.charge.bytes() % PAGE_SIZE + bytes >= PAGE_SIZE {
            memory::require(bytes + memory::total() / HEADROOM_SHARE).map_err(|_| Errno::ENOMEM)?;
        }
        self.charge.grow(bytes)
    }
}

/// Counts a call as waiting for a transaction, until it is dropped.
pub(crate) struct HeldUp<'a>(&'a Transaction);

impl Drop for HeldUp<'_> {
    fn drop(&mut self) {
        self.0.waiters.fetch_sub(1, SeqCst);
    }
}

/// One payload of one object, with its types erased.
struct Entry {
    object: AnyRef,
    settle: fn(&AnyRef, &Transaction, bool),
}

/// One queue of one object, with its types erased.
pub(crate) struct QueueEntry {
    pub owner: Arc<dyn Any + Send + Sync>,
    pub settle: fn(Arc<dyn Any + Send + Sync>, TxId, Outcome),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Committed,
    /// It committed, and then a disk failed to store it.
    NotFlushed,
    Aborted,
}

fn settle<T: Payload, O: Has<T>>(object: &AnyRef, transaction: &Transaction, publish: bool) {
    if let Some(object) = object.downcast::<O>()
        && object.versioned().settle(transaction, publish)
    {
        if publish { O::changed(object) } else { O::discarded(object) }
    }
}

impl Transaction {
    pub(crate) fn new(id: TxId, outer: Option<TxId>, contender: Contender, budget: Arc<Budget>) -> Self {
        let workset = Workset {
            entries: ChunkedVec::with_capacity(MARKS_OF_ONE_CALL),
            queues: Some(Vec::new()),
            written: StripeSet::default(),
            charge: Charge::new(budget),
            pinned: Vec::new(),
        };
        Self {
            id,
            outer,
            contender,
            state: AtomicU8::new(State::Active as u8),
            abort: SpinLock::new(None),
            workset: SpinLock::new(workset),
            members: SpinLock::new(None),
            waiters: AtomicUsize::new(0),
            losers: SpinLock::new(None),
            ended: WaitQueue::new(),
        }
    }

    pub fn set_members(&self, members: Weak<dyn Members>) {
        *self.members.lock() = Some(members);
    }

    fn members(&self) -> Option<Arc<dyn Members>> {
        self.members.lock().as_ref().and_then(Weak::upgrade)
    }

    /// See [`Members::depend_on`].
    pub(crate) fn depends_on(&self, waiter: &Party) -> bool {
        self.members().is_some_and(|members| members.depend_on(waiter))
    }

    /// Whether what transaction `id` made, marked or holds is this one's own. Nothing else compares ids to
    /// decide that.
    #[inline]
    pub fn owns(&self, id: TxId) -> bool {
        self.id == id
    }

    /// Whether this one's calls pass the marks of `holder`.
    #[inline]
    pub(crate) fn passes(&self, holder: &Self) -> bool {
        self.owns(holder.id) || self.outer == Some(holder.id)
    }

    /// A member that is letting other waiters go first must now stop, or the waits could form a cycle.
    pub(crate) fn hold_up(&self) -> HeldUp<'_> {
        if self.waiters.fetch_add(1, SeqCst) == 0 {
            self.ended.wake_all();
        }
        HeldUp(self)
    }

    pub(crate) fn holds_up_others(&self) -> bool {
        self.waiters.load(SeqCst) != 0
    }

    #[inline]
    pub fn state(&self) -> State {
        use State::*;
        [Active, Prepared, Committed, Aborted][usize::from(self.state.load(SeqCst))]
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        self.state.load(SeqCst) == State::Aborted as u8
    }

    #[inline]
    pub fn has_committed(&self) -> bool {
        self.state.load(SeqCst) == State::Committed as u8
    }

    #[inline]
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
        self.workset.lock().charge(bytes)
    }

    /// Takes back part of a `charge`.
    pub fn refund(&self, bytes: usize) {
        self.workset.lock().charge.shrink(bytes);
    }

    /// Keeps `reference` until [`unpin_all`](Self::unpin_all). Whoever pins has paid for a mark.
    pub fn pin(&self, reference: Box<dyn Send>) {
        self.workset.lock().pinned.push(reference);
    }

    /// The last step of its end, once its output has left or been dropped.
    #[inline]
    pub fn unpin_all(&self) {
        let pinned = core::mem::take(&mut self.workset.lock().pinned);
        if !pinned.is_empty() {
            pinned.into_iter().for_each(|_reference| cond_resched());
        }
    }

    /// The number of payloads in the workset, and the bytes charged.
    pub fn size(&self) -> (usize, usize) {
        let workset = self.workset.lock();
        (workset.entries.len(), workset.charge.bytes())
    }

    /// Shows `visit` each object of one type that it has used, once for each payload. `visit` may sleep.
    pub fn for_each_object<O: Object>(&self, mut visit: impl FnMut(Ref<O>)) {
        let of_type = |chunk: &[Entry]| -> Vec<Ref<O>> {
            chunk.iter().filter_map(|entry| entry.object.downcast().cloned()).collect()
        };
        for objects in (0..).map_while(|index| self.workset.lock().entries.chunk(index).map(of_type)) {
            objects.into_iter().for_each(&mut visit);
            cond_resched();
        }
    }

    /// The objects of one type that it has used, each once.
    pub fn objects<O: Object>(&self) -> Vec<Ref<O>> {
        let mut count = 0;
        self.for_each_object::<O>(|_| count += 1);
        let mut objects = Vec::with_capacity(count);
        self.for_each_object(|object| objects.push(object));
        objects.sort_unstable_by_key(|object| (cond_resched(), Ref::as_ptr(object)));
        objects.dedup_by(|a, b| (cond_resched(), Ref::ptr_eq(a, b)).1);
        objects
    }

    pub(crate) fn require_active(&self) -> Result<(), Errno> {
        match self.state() {
            State::Active => Ok(()),
            State::Prepared => Err(Errno::EBUSY),
            _ => Err(Errno::ECANCELED),
        }
    }

    /// Lets it widen a mark, or with `object` make a new one, at a cost of `bytes`. The state is read under
    /// the workset's lock, so nothing is added behind a roll-back that has emptied it.
    #[inline]
    pub(crate) fn enlist<T: Payload, O: Has<T>>(
        &self,
        object: Option<&Ref<O>>,
        bytes: usize,
    ) -> Result<(), Errno> {
        let mut workset = self.workset.lock();
        if self.has_ended() {
            return Err(Errno::ECANCELED);
        }
        workset.charge(bytes + object.map_or(0, |_| size_of::<Entry>()))?;
        if let Some(object) = object {
            workset.entries.push(Entry { object: AnyRef::new(object.clone()), settle: settle::<T, O> });
        }
        Ok(())
    }

    /// A queue conflicts with nothing, so a prepared transaction may use a new one.
    pub(crate) fn enlist_queue(&self, entry: QueueEntry, bytes: usize) -> Result<(), Errno> {
        let mut workset = self.workset.lock();
        workset.charge(bytes)?;
        workset.queues.as_mut().map(|queues| queues.push(entry)).ok_or(Errno::ECANCELED)
    }

    /// The last step of a commit: its held output leaves. If it was to be durable and `is_flushed` is false,
    /// the output is dropped, so that nobody holds a reply for an update that may be lost.
    #[inline]
    pub fn release_output(&self, is_flushed: bool) {
        debug_assert!(self.has_committed());
        self.settle_queues(if is_flushed { Outcome::Committed } else { Outcome::NotFlushed });
    }

    pub(crate) fn settle_queues(&self, outcome: Outcome) {
        let Some(queues) = self.workset.lock().queues.take().filter(|queues| !queues.is_empty()) else {
            return;
        };
        for QueueEntry { owner, settle } in queues {
            settle(owner, self.id, outcome);
            cond_resched();
        }
    }

    pub(crate) fn settle_workset(&self, publish: bool) {
        let entries = core::mem::take(&mut self.workset.lock().entries);
        entries.consume(|entry| (entry.settle)(&entry.object, self, publish));
        self.workset.lock().charge.clear();
    }
}
