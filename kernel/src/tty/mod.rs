//! Terminals: a line discipline between programs and a master, which is a program, the screen or
//! the serial port.
//!
//! A terminal's settings are versioned, and its input and output are transactional queues. A transaction
//! uses both directly if it made the terminal, or has left it outside. The line discipline is in no
//! transaction: it follows the committed settings, and gets a transaction's keys at the commit.
//!
//! Lock order: the line discipline, then one queue. Signals are sent with neither held.

mod buffer;
pub mod console;
pub mod devpts;
mod ioctl;
pub mod job_control;
mod n_tty;
pub mod pty;
pub mod serial;
mod termios;
mod tty_io;
pub mod vt;

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64};

use escrow_abi::Errno;
use escrow_fs_api::Device;
use escrow_sync::{PAGE_SIZE, SpinLock, WaitQueue};
use escrow_txn::queue::{Buffer, HasQueue, Message, Messages, Queue, View};
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};

use self::buffer::{Input, Output};
use self::n_tty::NTty;
use self::termios::{Termios, Winsize};
use crate::Result;
use crate::file::unread_pages::Backlog;
use crate::mm::quota::Charge;
use crate::process::signal::Signal;
use crate::process::{Pid, pgrp};

/// Only a commit can leave more than this in a terminal's queues.
const MAX_QUEUED_BYTES: usize = 96 << 10;
/// What some held keys are taken to cost besides their bytes.
const KEYS_BYTES: usize = 64;

pub struct Tty {
    pub device: Device,
    /// Unlike its device number, no later terminal has the same.
    id: u64,
    termios: Var<Termios, UpdateLdisc>,
    winsize: Var<Winsize>,
    /// No slave can be opened.
    is_locked: Var<bool>,
    /// By `tcflow`. That and the stop character do not undo each other.
    is_suspended: Var<bool, Arc<WaitQueue>>,
    /// The master has closed.
    is_hung_up: AtomicBool,
    /// How often `vhangup` has cut off the slaves that were open.
    revocations: AtomicU64,
    ldisc: SpinLock<NTty>,
    input: Queue<Input>,
    /// Each open slave is a writing end.
    output: Queue<Output>,
    effects: Queue<Messages<Effect>>,
    backlog: Backlog,
    events: Arc<WaitQueue>,
    _charge: Option<Charge>,
}

/// What cannot be taken back, and so waits for a commit as output does.
#[derive(Clone)]
enum Effect {
    /// They are echoed, and may send signals.
    Keys(Arc<[u8]>),
    Signal {
        session: Pid,
        group: Pid,
        signal: Signal,
    },
}

impl Message for Effect {
    fn weight(&self) -> usize {
        if let Self::Keys(keys) = self { KEYS_BYTES + keys.len() } else { 0 }
    }
}

/// `ENOMEM` if the commit of `transaction` would add to a backlog that is too large already.
fn require_room_to_hold<B: Buffer>(queue: &View<'_, B>, transaction: Option<&Transaction>) -> Result<()> {
    let is_refused = transaction.is_some_and(|own| queue.holds_output() && Backlog::is_closed_to(own))
        && queue.held().is_some_and(|held| held.bytes() > PAGE_SIZE);
    if is_refused { Err(Errno::ENOMEM) } else { Ok(()) }
}

impl Tty {
    fn new(
        device: Device,
        creator: Option<TxId>,
        winsize: Winsize,
        events: Arc<WaitQueue>,
        charge: Option<Charge>,
    ) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new_cyclic(|tty| Self {
            device,
            id: NEXT_ID.fetch_add(1, Relaxed),
            termios: Var::observed("terminal modes", creator, Termios::default(), UpdateLdisc(tty.clone())),
            winsize: Var::new("terminal size", creator, winsize),
            is_locked: Var::new("terminal lock", creator, device.major == devpts::SLAVE_MAJOR),
            is_suspended: Var::observed("terminal flow", creator, false, events.clone()),
            is_hung_up: AtomicBool::new(false),
            revocations: AtomicU64::new(0),
            ldisc: SpinLock::default(),
            input: Queue::new(creator),
            output: Queue::new(creator),
            effects: Queue::new(creator),
            backlog: Backlog::default(),
            events,
            _charge: charge,
        })
    }

    fn is_hung_up(&self) -> bool {
        self.is_hung_up.load(SeqCst)
    }

    /// Hangs up on its session and on the slaves that are open, and drops their input. It can be opened again.
    pub fn revoke(self: &Arc<Self>) -> Result<()> {
        self.revocations.fetch_add(1, SeqCst);
        job_control::hang_up(self, None);
        self.events.wake_all();
        self.ldisc.lock().discard_input(self, None)
    }

    fn count_backlog(&self) {
        let input = self.input.view(None).sum_shared(Input::bytes);
        let output = self.output.view(None).sum_shared(Output::bytes);
        self.backlog.set((input + output).saturating_sub(MAX_QUEUED_BYTES) / PAGE_SIZE);
    }

    /// A queue has changed, and neither is locked.
    fn wake(&self) {
        if self.backlog.pages() != 0 {
            self.count_backlog();
        }
        self.events.wake_all();
    }

    fn apply_or_hold(self: &Arc<Self>, actor: Actor<'_>, effect: Effect) -> Result<()> {
        let mut effects = Queue::<Messages<Effect>>::lock(self, actor.tx());
        if effects.holds_output() {
            return require_room_to_hold(&effects, actor.tx()).and_then(|()| effects.write(effect));
        }
        drop(effects);
        self.apply(&effect, actor.member_of.map(|own| &**own));
        Ok(())
    }

    /// The members of `origin` take the signals as their own, and so at once.
    fn apply(self: &Arc<Self>, effect: &Effect, origin: Option<&Transaction>) {
        match *effect {
            Effect::Keys(ref keys) => self.receive(keys, origin),
            Effect::Signal { session, group, signal } => pgrp::signal_group(session, group, signal, origin),
        }
    }

    /// Takes keys from the master, whether or not there is room.
    fn receive(self: &Arc<Self>, keys: &[u8], origin: Option<&Transaction>) {
        let signals: Vec<Signal> = self.ldisc.lock().receive(self, keys);
        self.events.wake_all();
        let foreground = (!signals.is_empty()).then(|| job_control::foreground(self, origin)).flatten();
        if let Some((session, group)) = foreground {
            signals.into_iter().for_each(|signal| pgrp::signal_group(session, group, signal, origin));
        }
    }
}

struct UpdateLdisc(Weak<Tty>);

impl Observer<Var<Termios, Self>> for UpdateLdisc {
    fn changed(&self, termios: &Var<Termios, Self>) {
        if let Some(tty) = self.0.upgrade() {
            tty.ldisc.lock().set_termios(&tty, termios.glance(None));
            tty.events.wake_all();
        }
    }
}

impl HasQueue<Input> for Tty {
    fn queue(&self) -> &Queue<Input> {
        &self.input
    }

    fn wake(&self) {
        Tty::wake(self);
    }

    fn settled(self: &Arc<Self>, _: bool) {
        self.count_backlog();
        self.events.wake_all();
    }
}

impl HasQueue<Output> for Tty {
    fn queue(&self) -> &Queue<Output> {
        &self.output
    }

    fn wake(&self) {
        Tty::wake(self);
    }

    fn settled(self: &Arc<Self>, _: bool) {
        self.count_backlog();
        self.events.wake_all();
    }
}

impl HasQueue<Messages<Effect>> for Tty {
    fn queue(&self) -> &Queue<Messages<Effect>> {
        &self.effects
    }

    fn wake(&self) {}

    fn settled(self: &Arc<Self>, _: bool) {
        let next = || Queue::lock(self, None).read(Messages::<Effect>::pop_front).ok().flatten();
        while let Some(taken) = next() {
            self.apply(&taken.item, None);
            escrow_sync::cond_resched();
        }
        self.count_backlog();
    }
}
