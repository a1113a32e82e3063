//! The signals that wait for a process to take them.
//!
//! They are in a transactional queue. So what a member sends is for members alone until the commit, and an
//! abort drops that and puts back what members took.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, memory};
use escrow_txn::queue::{Buffer, Guard, HasQueue, Messages, Queue, View};
use escrow_txn::{Actor, Transaction, TxId};
use linux_raw_sys::general as linux;

use super::handlers::{Actions, Handlers};
use super::send::Deferred;
use super::{DefaultAction, SigAction, SigInfo, Signal, SignalSet};
use crate::Result;
use crate::mm::quota::FREE_FOR_A_CALL;
use crate::process::{Process, Resource, Thread};

/// Woken when any process gets a signal, since any process may be reading a given `signalfd`.
pub static SIGNALFD_READERS: WaitQueue = WaitQueue::new();

/// Whatever `RLIMIT_SIGPENDING` says.
const MAX_QUEUED: u64 = 1 << 16;

pub struct Signals {
    pub(super) handlers: Handlers,
    pending: Queue<PendingList>,
    pub(super) deferred: Queue<Messages<Deferred>>,
    /// False only if nobody has a signal to take. It changes under the lock of `pending`.
    any_pending: AtomicBool,
    /// The signal that has stopped it, or zero.
    pub(super) stopped: AtomicU8,
    /// How often it has been stopped or sent `SIGCONT`.
    pub(super) job_changes: AtomicU32,
    /// Woken when a signal arrives, blocked or not.
    pub events: WaitQueue,
}

#[derive(Clone)]
pub struct Pending {
    pub(super) info: SigInfo,
    /// The only thread that may take it.
    pub(super) thread: Option<Arc<Thread>>,
    /// The transaction whose members may act on it before they end.
    pub(super) origin: Option<TxId>,
}

/// A standard signal is in it once for each thread and origin.
#[derive(Default)]
pub struct PendingList(Vec<Pending>);

impl Pending {
    pub(super) fn is_for(&self, thread: &Thread) -> bool {
        self.thread.as_deref().is_none_or(|only| core::ptr::eq(only, thread))
    }

    fn merges_with(&self, other: &Self) -> bool {
        let key = |own: &Self| (own.info.signal, own.thread.as_ref().map(Arc::as_ptr), own.origin);
        key(self) == key(other)
    }
}

/// Standard signals are few, so they cost a transaction nothing, and it never misses one for want of memory.
impl Buffer for PendingList {
    type Item = Pending;

    const VIEW_BYTES: usize = 0;

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn bytes(&self) -> usize {
        2 * size_of_val(&self.0[..])
    }

    fn cost(pending: &Pending) -> usize {
        if pending.info.signal.is_real_time() { 2 * size_of::<Pending>() } else { 0 }
    }

    fn push_back(&mut self, new: Pending) {
        if new.info.signal.is_real_time() || !self.0.iter().any(|old| old.merges_with(&new)) {
            self.0.push(new);
        }
    }

    fn push_front(&mut self, pending: Pending) {
        self.0.insert(0, pending);
    }

    /// Only the end of a transaction brings this about, so origins no longer matter.
    fn append(&mut self, later: &mut Self) {
        later.0.drain(..).for_each(|pending| self.push_back(Pending { origin: None, ..pending }));
    }
}

impl HasQueue<PendingList> for Process {
    fn queue(&self) -> &Queue<PendingList> {
        &self.signals.pending
    }

    fn wake(&self) {
        self.signals.events.wake_all();
        SIGNALFD_READERS.wake_all();
    }

    fn settled(self: &Arc<Self>, _committed: bool) {
        let mut queue = self.lock_pending(None);
        self.signals.note_whether_any(&queue);
        if !queue.is_empty() {
            queue.wake();
            drop(queue);
            self.interrupt_threads();
        }
    }
}

fn each<'a>(view: &'a View<'_, PendingList>) -> impl Iterator<Item = &'a Pending> {
    view.parts().flat_map(|list| &list.0)
}

impl Signals {
    pub fn initial() -> Self {
        Self::new(None, Arc::new([SigAction::default(); Signal::COUNT]))
    }

    pub fn fork(&self, tx: Option<&Transaction>, resets_handlers: bool) -> Self {
        let actions = self.actions(tx);
        Self::new(
            tx.map(|tx| tx.id),
            if resets_handlers { Arc::new(actions.map(SigAction::after_exec)) } else { actions },
        )
    }

    fn new(creator: Option<TxId>, actions: Actions) -> Self {
        Self {
            handlers: Handlers::new(creator, actions),
            pending: Queue::new(creator),
            deferred: Queue::new(None),
            any_pending: AtomicBool::new(false),
            stopped: AtomicU8::new(0),
            job_changes: AtomicU32::new(0),
            events: WaitQueue::new(),
        }
    }

    pub fn actions(&self, tx: Option<&Transaction>) -> Actions {
        self.handlers.all(tx)
    }

    pub fn action(&self, tx: Option<&Transaction>, signal: Signal) -> SigAction {
        self.handlers.get(tx, signal)
    }

    pub fn reset_handlers(&self, actor: Actor<'_>) -> Result<()> {
        self.handlers.reset(actor)
    }

    pub fn wants_no_zombies(&self, tx: Option<&Transaction>) -> bool {
        let action = self.action(tx, Signal::CHLD);
        action.is_ignore() || action.has(linux::SA_NOCLDWAIT)
    }

    #[inline]
    pub fn any_pending(&self) -> bool {
        self.any_pending.load(SeqCst)
    }

    fn note_whether_any(&self, view: &View<'_, PendingList>) {
        self.any_pending.store(!view.is_empty() || view.is_held_by_others(), SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.stop_signal().is_some()
    }

    pub fn stop_signal(&self) -> Option<Signal> {
        Some(self.stopped.load(SeqCst)).filter(|&number| number != 0).map(Signal)
    }

    pub fn job_changes(&self) -> u32 {
        self.job_changes.load(SeqCst)
    }

    /// It is under the lock of `pending`.
    fn stop(&self, signal: Signal) {
        self.stopped.store(signal.0, SeqCst);
        self.job_changes.fetch_add(1, SeqCst);
    }

    pub fn pending(&self, tx: Option<&Transaction>, thread: &Thread) -> SignalSet {
        self.set_of(tx, |pending| pending.is_for(thread))
    }

    /// Those that were sent to the whole process.
    pub fn pending_for_any(&self, tx: Option<&Transaction>) -> SignalSet {
        self.set_of(tx, |pending| pending.thread.is_none())
    }

    pub fn pending_for_only(&self, tx: Option<&Transaction>, thread: &Thread) -> SignalSet {
        self.set_of(tx, |pending| pending.thread.is_some() && pending.is_for(thread))
    }

    fn set_of(&self, tx: Option<&Transaction>, is_meant: impl Fn(&Pending) -> bool) -> SignalSet {
        let view = self.pending.view(tx);
        let own = each(&view).filter(|pending| is_meant(pending));
        SignalSet(own.fold(0, |set, pending| set | SignalSet::of(pending.info.signal).0))
    }

    pub(super) fn has(&self, tx: Option<&Transaction>, wanted: impl Fn(&Pending) -> bool) -> bool {
        self.any_pending() && each(&self.pending.view(tx)).any(wanted)
    }
}

impl Process {
    fn lock_pending<'a>(self: &'a Arc<Self>, tx: Option<&'a Transaction>) -> Guard<'a, Self, PendingList> {
        Queue::lock(self, tx)
    }

    /// `EAGAIN` if too many are queued.
    pub(super) fn enqueue(self: &Arc<Self>, origin: Option<&Transaction>, new: Pending) -> Result<()> {
        let mut queue = self.lock_pending(origin);
        if new.info.signal.is_real_time() {
            let (count, bytes) =
                queue.parts().fold((0, 0), |sum, list| (sum.0 + list.0.len(), sum.1 + list.bytes()));
            let is_full = count as u64 >= self.limits.soft(origin, Resource::SIGPENDING).min(MAX_QUEUED);
            if is_full || bytes > FREE_FOR_A_CALL && memory::require(bytes).is_err() {
                return Err(Errno::EAGAIN);
            }
        }
        queue.write(new).map_err(|errno| if errno == Errno::ENOMEM { Errno::EAGAIN } else { errno })?;
        self.signals.any_pending.store(true, SeqCst);
        Ok(())
    }

    /// Takes the wanted signal with the lowest number. One that stops the process does so in the same
    /// step if `may_stop`, so that no `SIGCONT` can come between.
    pub(super) fn dequeue(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        may_stop: bool,
        wanted: impl Fn(&Pending) -> bool,
    ) -> Option<(SigInfo, SigAction)> {
        let take_in = |reader| -> Result<_> {
            let mut queue = self.lock_pending(reader);
            let places = queue.parts().enumerate().flat_map(|(part, list)| {
                let candidates = list.0.iter().enumerate().filter(|(_, pending)| wanted(pending));
                candidates.map(move |(index, pending)| (pending.info.signal, part, index))
            });
            let taken = match places.min() {
                Some((_, part, index)) => queue.read_part(part, |list| Some(list.0.remove(index)))?,
                None => None,
            };
            let taker = taken.as_ref().and_then(|taken| taken.item.thread.as_ref().map(Arc::as_ptr));
            let taken = taken.map(|taken| (taken.item.info, self.signals.action(tx, taken.item.info.signal)));
            if let Some((SigInfo { signal, .. }, action)) = taken {
                if may_stop
                    && action.handler == SigAction::DEFAULT
                    && signal.default_action() == DefaultAction::Stop
                {
                    self.signals.stop(signal);
                }
                // It acts outside the transaction, so an abort must not bring it back.
                if signal == Signal::STOP {
                    queue.for_each_buffer(|list| {
                        list.0.retain(|pending| {
                            pending.info.signal != signal || pending.thread.as_ref().map(Arc::as_ptr) != taker
                        })
                    });
                }
            }
            self.signals.note_whether_any(&queue);
            drop(queue);
            Ok(taken.inspect(|(info, _)| self.timers.note_taken(tx, info)))
        };
        // A transaction that has no memory left to remember a signal takes it for good.
        self.signals.any_pending().then(|| take_in(tx).or_else(|_| take_in(None)).ok().flatten())?
    }

    /// For a signal that a tracer has held. False if `SIGCONT` has come since there were `job_changes`.
    pub(super) fn stop_unless_continued(self: &Arc<Self>, signal: Signal, job_changes: u32) -> bool {
        let _queue = self.lock_pending(None);
        let is_due = self.signals.job_changes() == job_changes || self.signals.is_stopped();
        if is_due {
            self.signals.stop(signal);
        }
        is_due
    }

    /// Says whether it was stopped.
    pub(super) fn end_stop(self: &Arc<Self>) -> bool {
        let _queue = self.lock_pending(None);
        let was_stopped = self.signals.stopped.swap(0, SeqCst) != 0;
        self.signals.job_changes.fetch_add(1, SeqCst);
        was_stopped
    }

    /// An abort of `tx` puts them back. Outside any, none comes back.
    pub(super) fn discard_signals(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        unwanted: impl Fn(&Pending) -> bool,
    ) {
        if tx.is_some() {
            while self.dequeue(tx, false, &unwanted).is_some() {
                escrow_sync::cond_resched();
            }
            return;
        }
        let mut queue = self.lock_pending(None);
        queue.for_each_buffer(|list| list.0.retain(|pending| !unwanted(pending)));
        self.signals.note_whether_any(&queue);
    }

    /// The thread is exiting.
    pub fn discard_signals_for(self: &Arc<Self>, thread: &Thread) {
        if self.signals.any_pending() {
            self.discard_signals(None, |pending| pending.thread.is_some() && pending.is_for(thread));
        }
    }

    /// Gives the new count of overruns, if the timer has a signal pending.
    pub(super) fn add_overruns(
        self: &Arc<Self>,
        tx: Option<&Transaction>,
        timer: u32,
        more: u32,
    ) -> Option<u32> {
        let is_own =
            |Pending { info, .. }: &Pending| info.code == linux::SI_TIMER && info.fields[0] as u32 == timer;
        let (mut queue, mut overruns) = (self.lock_pending(tx), None);
        let (part, index) = queue
            .parts()
            .enumerate()
            .find_map(|(part, list)| Some((part, list.0.iter().position(is_own)?)))?;
        let edited = queue.read_part(part, |list| {
            let field = &mut list.0[index].info.fields[0];
            let sum = *overruns.insert(((*field >> 32) as u32).saturating_add(more).min(i32::MAX as u32));
            *field = u64::from(timer) | u64::from(sum) << 32;
            None
        });
        edited.ok().and(overruns)
    }
}
