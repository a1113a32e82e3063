//! Sending a signal, and the right to do so.
//!
//! A transaction's signal to anybody outside it is deferred: it is sent at the commit, if it still may be.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_txn::Transaction;
use escrow_txn::queue::{HasQueue, Message, Messages, Queue};
use linux_raw_sys::general as linux;

use super::pending::Pending;
use super::{DefaultAction, SigInfo, Signal};
use crate::Result;
use crate::process::wait::{self, WaitStatus};
use crate::process::{Caller, Credentials, ExitStatus, INIT, Pid, Process, Thread};

/// What decides whom a thread may signal.
#[derive(Clone)]
pub struct Sender {
    pid: Pid,
    session: Pid,
    credentials: Arc<Credentials>,
}

#[derive(Clone)]
pub struct Deferred {
    sender: Sender,
    thread: Option<Arc<Thread>>,
    info: SigInfo,
}

impl Sender {
    pub fn new(process: &Process, thread: &Thread, tx: Option<&Transaction>) -> Self {
        Self { pid: process.pid, session: process.session(tx), credentials: thread.credentials(tx) }
    }

    /// Sends at once, in `tx`, what it has asked the kernel to send later.
    pub fn send(
        &self,
        tx: Option<&Transaction>,
        target: &Arc<Process>,
        thread: Option<Arc<Thread>>,
        info: SigInfo,
    ) -> Result<()> {
        let may = self.may_signal(tx, target, thread.as_deref(), Some(info.signal));
        if may { target.send(info, thread, tx) } else { Err(Errno::EPERM) }
    }

    pub fn may_signal(
        &self,
        tx: Option<&Transaction>,
        target: &Process,
        thread: Option<&Thread>,
        signal: Option<Signal>,
    ) -> bool {
        let permits = |thread: &Thread| thread.permits(tx, |theirs| self.credentials.may_signal(theirs));
        target.pid == self.pid
            || thread.map_or_else(|| permits(&target.leader()), permits)
            || signal == Some(Signal::CONT) && target.session(tx) == self.session
    }
}

impl Message for Deferred {}

impl HasQueue<Messages<Deferred>> for Process {
    fn queue(&self) -> &Queue<Messages<Deferred>> {
        &self.signals.deferred
    }

    fn wake(&self) {}

    fn settled(self: &Arc<Self>, _committed: bool) {
        let next = || Queue::lock(self, None).read(Messages::<Deferred>::pop_front).ok().flatten();
        for Deferred { sender, thread, info } in core::iter::from_fn(next).map(|taken| taken.item) {
            // The target may have become another user's meanwhile.
            if sender.may_signal(None, self, thread.as_deref(), Some(info.signal)) {
                let _ = self.send(info, thread, None);
            }
            escrow_sync::cond_resched();
        }
    }
}

impl Process {
    /// Sends a signal of the kernel's. If the process is no member of `origin` it gets it at once.
    pub fn notify(self: &Arc<Self>, info: SigInfo, origin: Option<&Transaction>) {
        // Nobody can be told of a full queue.
        let _ = self.send(info, None, origin.filter(|origin| self.is_member_of(origin)));
    }

    /// `EAGAIN` if too many are queued.
    pub(in crate::process) fn send(
        self: &Arc<Self>,
        info: SigInfo,
        thread: Option<Arc<Thread>>,
        origin: Option<&Transaction>,
    ) -> Result<()> {
        let (signal, signals, info) = (info.signal, &self.signals, info.as_seen_by(self, origin));
        // A process 1 gets only what it handles, and these two from outside its namespace.
        let is_for_tracer =
            signal == Signal::STOP && thread.as_ref().is_some_and(|thread| thread.is_traced());
        if !signal.can_be_caught()
            && !is_for_tracer
            && self.is_init()
            && (self.pid == INIT || info.is_from_within)
        {
            return Ok(());
        } else if signal == Signal::KILL {
            self.terminate(ExitStatus::killed(signal));
            return Ok(());
        }
        if signal == Signal::CONT {
            self.discard_signals(origin, |pending| {
                pending.info.signal.default_action() == DefaultAction::Stop
            });
            let was_stopped = self.end_stop();
            self.with_threads(|all| {
                all.iter().filter(|each| each.is_traced()).for_each(|each| each.runner.interrupt())
            });
            if was_stopped {
                signals.events.wake_all();
                wait::notify_parent(self, WaitStatus::Continued, origin);
            }
        } else if signal.default_action() == DefaultAction::Stop {
            self.discard_signals(origin, |pending| pending.info.signal == Signal::CONT);
        }
        let new = Pending { info, thread, origin: origin.map(|origin| origin.id) };
        if self.exit_status().is_some() || self.would_discard(&new, origin) {
            return Ok(());
        }
        match self.enqueue(origin, new.clone()) {
            // A timer can expire just as the transaction that set it ends.
            Err(Errno::ECANCELED) if origin.is_some_and(Transaction::has_committed) => {
                return self.send(info, new.thread, None);
            }
            outcome => outcome?,
        }
        self.with_threads(|threads| {
            let takers =
                threads.iter().filter(|thread| new.is_for(thread) && !thread.mask().contains(signal));
            takers.for_each(|thread| thread.runner.interrupt());
        });
        Ok(())
    }

    fn would_discard(&self, new: &Pending, origin: Option<&Transaction>) -> bool {
        let (signal, action) = (new.info.signal, self.signals.action(origin, new.info.signal));
        // By the time that a thread unblocks it, or its transaction ends, the action may be another.
        let may_wait = |thread: &Arc<Thread>| {
            let has_own_version = || {
                thread.is_in_other_than(origin)
                    && thread.transaction().is_some_and(|own| !self.is_created_in(&own))
            };
            new.is_for(thread) && (thread.mask().contains(signal) || thread.is_traced() || has_own_version())
        };
        (action.discards(signal) || self.is_init() && signal.can_be_caught() && !action.is_handler())
            && !self.with_threads(|threads| threads.iter().any(may_wait))
    }
}

/// Sends a program's signal to a process, or to one thread of it. With no `info` it only checks that it could.
pub fn kill(
    caller: &Caller,
    target: &Arc<Process>,
    thread: Option<Arc<Thread>>,
    info: Option<SigInfo>,
) -> Result<()> {
    let (tx, sender) = (caller.tx(), Sender::new(&caller.process, &caller.thread, caller.tx()));
    if !sender.may_signal(tx, target, thread.as_deref(), info.map(|info| info.signal)) {
        return Err(Errno::EPERM);
    }
    let is_member =
        |tx| thread.as_ref().map_or_else(|| target.is_member_of(tx), |thread| thread.is_member_of(tx));
    match info.map(|info| info.sent_by(caller, target)) {
        None => Ok(()),
        Some(info) if tx.is_none_or(is_member) => target.send(info, thread, tx),
        Some(info) => {
            let (number, name) = (info.signal.number(), target.leader().comm.glance(None));
            if caller
                .tx_group()
                .is_some_and(|own| own.note_signal(number, caller.pid_to_user(target.pid), name.as_bytes()))
            {
                return target.send(info, thread, None);
            }
            Queue::<Messages<Deferred>>::lock(target, tx).write(Deferred { sender, thread, info })
        }
    }
}

/// Sends the caller a signal that its own call has brought on.
pub fn raise(caller: &Caller, signal: Signal) {
    let info = SigInfo::from_process(
        signal,
        linux::SI_USER as i32,
        caller.process.pid,
        caller.credentials.user.real,
    );
    let _ = caller.process.send(info, Some(caller.thread.clone()), caller.tx());
}
