//! A process's handlers and pending signals, and sending it one.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue, memory};
use linux_raw_sys::general as linux;

use super::{Action, Effect, Info, Signal, SignalSet};
use crate::Result;
use crate::mm::quota::FREE_FOR_A_CALL;
use crate::process::children::{self, News};
use crate::process::{Caller, Credentials, ExitStatus, INIT, Pid, Process, Resource, Thread};
use crate::tx::Transaction;

pub type Actions = Arc<[Action; Signal::COUNT]>;

/// Woken when any process gets a signal, since any process may be reading a given `signalfd`.
pub static ARRIVALS: WaitQueue = WaitQueue::new();

/// A signal that does not queue is pending once for each transaction that sent it, up to this many.
const MAX_ORIGINS: usize = 16;

pub struct Signals {
    state: SpinLock<State>,
    any_pending: AtomicBool,
    stopped: AtomicBool,
    /// Woken when a signal arrives, blocked or not.
    pub events: WaitQueue,
}

struct State {
    /// Shared with children until either changes one.
    actions: Actions,
    pending: Vec<Pending>,
    /// What each open transaction has taken, and its abort puts back.
    taken_in: BTreeMap<u64, Vec<Pending>>,
}

#[derive(Clone)]
pub(super) struct Pending {
    pub info: Info,
    /// The only thread that may take it.
    pub thread: Option<Arc<Thread>>,
    /// The transaction that sent it, or 0.
    pub origin: u64,
}

/// What decides whom a thread may signal.
pub struct Sender {
    pid: Pid,
    session: Pid,
    credentials: Arc<Credentials>,
}

impl Sender {
    pub fn of(process: &Process, thread: &Thread) -> Self {
        Self { pid: process.pid, session: process.session(), credentials: thread.credentials() }
    }

    pub fn may_signal(&self, target: &Process, thread: Option<&Thread>, signal: Option<Signal>) -> bool {
        let theirs = thread.map_or_else(|| target.leader().credentials(), Thread::credentials);
        target.pid == self.pid
            || self.credentials.may_signal(&theirs)
            || signal == Some(Signal::CONT) && target.session() == self.session
    }
}

impl Pending {
    fn is_for(&self, thread: &Arc<Thread>) -> bool {
        self.thread.as_ref().is_none_or(|only| Arc::ptr_eq(only, thread))
    }
}

impl Signals {
    pub fn initial() -> Self {
        Self::with(Arc::new([Action::default(); Signal::COUNT]))
    }

    pub fn for_child(&self) -> Self {
        Self::with(self.actions())
    }

    fn with(actions: Actions) -> Self {
        Self {
            state: SpinLock::new(State { actions, pending: Vec::new(), taken_in: BTreeMap::new() }),
            any_pending: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            events: WaitQueue::new(),
        }
    }

    pub fn actions(&self) -> Actions {
        self.state.lock().actions.clone()
    }

    pub fn restore_actions(&self, actions: Actions) {
        self.state.lock().actions = actions;
    }

    pub fn action(&self, signal: Signal) -> Action {
        self.state.lock().actions[signal.index()]
    }

    pub(super) fn store_action(&self, signal: Signal, action: Action) {
        Arc::make_mut(&mut self.state.lock().actions)[signal.index()] = action;
    }

    /// As for a new program: what was ignored stays so.
    pub fn forget_handlers(&self) {
        let reset = |action: Action| Action { handler: action.is_ignore().into(), ..Action::default() };
        let mut state = self.state.lock();
        state.actions = Arc::new(state.actions.map(reset));
    }

    pub fn wants_no_zombies(&self) -> bool {
        let action = self.action(Signal::CHLD);
        action.is_ignore() || action.has(linux::SA_NOCLDWAIT)
    }

    #[inline]
    pub fn any_pending(&self) -> bool {
        self.any_pending.load(SeqCst)
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    pub fn pending_for(&self, thread: &Arc<Thread>) -> SignalSet {
        let state = self.state.lock();
        let own = state.pending.iter().filter(|pending| pending.is_for(thread));
        SignalSet(own.fold(0, |set, pending| set | SignalSet::of(pending.info.signal).0))
    }

    pub(super) fn has(&self, thread: &Arc<Thread>, wanted: impl Fn(&Pending) -> bool) -> bool {
        self.any_pending()
            && self.state.lock().pending.iter().any(|pending| pending.is_for(thread) && wanted(pending))
    }

    /// Takes the wanted signal with the lowest number. One that stops the process does so in the same
    /// step if `may_stop`, so that no `SIGCONT` can come between.
    pub(super) fn take(
        &self,
        thread: &Arc<Thread>,
        may_stop: bool,
        wanted: impl Fn(&Pending) -> bool,
    ) -> Option<(Pending, Action)> {
        if !self.any_pending() {
            return None;
        }
        let mut state = self.state.lock();
        let candidates =
            state.pending.iter().enumerate().filter(|(_, pending)| pending.is_for(thread) && wanted(pending));
        let (index, _) = candidates.min_by_key(|(_, pending)| pending.info.signal)?;
        let taken = state.pending.remove(index);
        self.any_pending.store(!state.pending.is_empty(), SeqCst);
        let action = state.actions[taken.info.signal.index()];
        if may_stop && action.handler == Action::DEFAULT && taken.info.signal.default_effect() == Effect::Stop
        {
            self.stopped.store(true, SeqCst);
        }
        Some((taken, action))
    }

    /// Gives the new count of overruns, if the timer has a signal pending.
    pub(super) fn add_overruns(&self, timer: u32, more: u32) -> Option<u32> {
        let mut state = self.state.lock();
        let is_own = |info: &&mut Info| info.code == linux::SI_TIMER && info.fields[0] as u32 == timer;
        let info = state.pending.iter_mut().map(|pending| &mut pending.info).find(is_own)?;
        let overruns = ((info.fields[0] >> 32) as u32).saturating_add(more).min(i32::MAX as u32);
        info.fields[0] = u64::from(timer) | u64::from(overruns) << 32;
        Some(overruns)
    }

    pub fn forget_thread(&self, thread: &Arc<Thread>) {
        self.discard(|pending| pending.thread.is_some() && pending.is_for(thread));
    }

    pub fn forget_sent_in(&self, transaction: u64) {
        self.discard(|pending| pending.origin == transaction);
    }

    fn discard(&self, unwanted: impl Fn(&Pending) -> bool) {
        if self.any_pending() {
            let mut state = self.state.lock();
            state.pending.retain(|pending| !unwanted(pending));
            self.any_pending.store(!state.pending.is_empty(), SeqCst);
        }
    }
}

impl Process {
    /// Sends a signal whose sender cannot be told of a full queue.
    pub fn notify(&self, info: Info, origin: u64) {
        let _ = self.send(info, None, origin);
    }

    /// `EAGAIN` if too many are queued.
    pub fn send(&self, info: Info, thread: Option<Arc<Thread>>, origin: u64) -> Result<()> {
        let (signal, signals) = (info.signal, &self.signals);
        if signal == Signal::KILL && self.pid != INIT {
            self.terminate(ExitStatus::killed(signal));
            return Ok(());
        }
        if signal == Signal::CONT {
            signals.discard(|pending| pending.info.signal.default_effect() == Effect::Stop);
            if signals.stopped.swap(false, SeqCst) {
                signals.events.wake_all();
                children::report(self, News::Continued, origin);
            }
        } else if signal.default_effect() == Effect::Stop {
            signals.discard(|pending| pending.info.signal == Signal::CONT);
        }
        self.queue(Pending { info, thread, origin })
    }

    /// False if it is in the list already. `EAGAIN` if the list is full.
    fn add_signal(&self, list: &mut Vec<Pending>, new: &Pending) -> Result<bool> {
        let target = |pending: &Pending| (pending.info.signal, pending.thread.as_ref().map(Arc::as_ptr));
        if new.info.signal.queues() {
            let is_full = list.len() as u64 >= self.limits.current(Resource::PENDING_SIGNALS).min(1 << 16);
            let growth = if list.len() == list.capacity() { 2 * size_of_val(&list[..]) } else { 0 };
            if is_full || growth > FREE_FOR_A_CALL && memory::require(growth).is_err() {
                return Err(Errno::EAGAIN);
            }
        } else {
            let alike = || list.iter().enumerate().filter(|(_, old)| target(old) == target(new));
            if alike().any(|(_, old)| old.origin == new.origin) {
                return Ok(false);
            }
            // That of a transaction that has long ended, which those of later ones stand for.
            let oldest = alike().find(|(_, old)| old.origin != 0).filter(|_| alike().count() >= MAX_ORIGINS);
            oldest.map(|(index, _)| index).map(|index| list.remove(index));
        }
        list.push(new.clone());
        Ok(true)
    }

    /// Has an abort of `transaction` put back a signal. It keeps no more than could be pending at once.
    pub(super) fn put_back_on_abort(self: &Arc<Self>, transaction: &Transaction, taken: &Pending) {
        let (id, mut state) = (transaction.id(), self.signals.state.lock());
        let is_first = !state.taken_in.contains_key(&id);
        let _ = self.add_signal(state.taken_in.entry(id).or_default(), taken);
        drop(state);
        if is_first {
            let process = self.clone();
            transaction.at_end_regardless(move |committed| {
                let taken = process.signals.state.lock().taken_in.remove(&id).filter(|_| !committed);
                taken.into_iter().flatten().for_each(|pending| _ = process.queue(pending));
            });
        }
    }

    fn queue(&self, new: Pending) -> Result<()> {
        let (signal, signals) = (new.info.signal, &self.signals);
        let mut state = signals.state.lock();
        let action = state.actions[signal.index()];
        // By the time that a thread unblocks it, or a transaction rolls back, the action may be another.
        let may_wait = |thread: &Arc<Thread>| {
            let is_held = ![0, new.origin, self.born_in].contains(&thread.transaction());
            new.is_for(thread) && (thread.mask().contains(signal) || is_held)
        };
        let is_discarded = action.discards(signal) || self.pid == INIT && !action.is_handler();
        if self.exit_status().is_some()
            || is_discarded && !self.with_threads(|threads| threads.iter().any(may_wait))
        {
            return Ok(());
        }
        if !self.add_signal(&mut state.pending, &new)? {
            return Ok(());
        }
        signals.any_pending.store(true, SeqCst);
        drop(state);
        self.with_threads(|threads| {
            let takers =
                threads.iter().filter(|thread| new.is_for(thread) && !thread.mask().contains(signal));
            takers.for_each(|thread| thread.runner.interrupt());
        });
        signals.events.wake_all();
        ARRIVALS.wake_all();
        Ok(())
    }
}

impl Caller {
    pub fn set_action(&self, signal: Signal, action: Action) -> Result<()> {
        let (process, old) = (self.process.clone(), self.process.signals.action(signal));
        self.on_abort(process.born_in, move || process.signals.store_action(signal, old))?;
        self.process.signals.store_action(signal, action);
        while action.discards(signal) && self.take_signal(SignalSet::of(signal)).is_some() {}
        Ok(())
    }

    /// From inside a transaction, a signal to anybody outside waits for the commit.
    pub fn send_signal(&self, target: &Arc<Process>, thread: Option<Arc<Thread>>, info: Info) -> Result<()> {
        let is_inside =
            |id| thread.as_ref().map_or_else(|| target.is_member_of(id), |thread| thread.transaction() == id);
        match self.transaction() {
            Some(transaction) if !is_inside(transaction.id()) => {
                let (sender, target) = (Sender::of(&self.process, &self.thread), target.clone());
                transaction.at_commit(move || {
                    // The target may have become another user's meanwhile.
                    if sender.may_signal(&target, thread.as_deref(), Some(info.signal)) {
                        let _ = target.send(info, thread, 0);
                    }
                })
            }
            _ => target.send(info, thread, self.transaction_id()),
        }
    }

    /// Sends the caller a signal that its own call has brought on.
    pub fn raise(&self, signal: Signal) {
        let info =
            Info::from_process(signal, linux::SI_USER as i32, self.process.pid, self.credentials.user.real);
        let _ = self.process.send(info, Some(self.thread.clone()), self.transaction_id());
    }
}
