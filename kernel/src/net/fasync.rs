//! `O_ASYNC` and `F_SETOWN`: a socket sends its owner `SIGIO` when it has input, or room again.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Transaction, Var};

use super::workqueue::{Job, Next, Work};
use super::{Socket, SocketCall, SocketOps};
use crate::Result;
use crate::file::{OpenFile, Ready};
use crate::process::signal::{Sender, SigInfo, Signal};
use crate::process::{Caller, pgrp, table};

/// A socket's [`Signaller`] ends when this is dropped.
pub(super) struct Fasync {
    settings: Arc<Var<Settings>>,
    /// It comes second, so that the signaller finds the settings gone.
    _wakes: WakesOnDrop,
}

struct WakesOnDrop(Arc<WaitQueue>);

#[derive(Clone, Default)]
struct Settings {
    is_on: bool,
    /// A process, or if it is negative a group.
    owner: i32,
    /// Who set the owner, and so whose rights count.
    sender: Option<Sender>,
    /// In which transaction. Until that ends only its members are signalled.
    origin: Weak<Transaction>,
}

struct Signaller {
    settings: Weak<Var<Settings>>,
    socket: Weak<dyn SocketOps>,
    last: Ready,
}

impl Job for Signaller {
    fn run(&mut self, _: &mut [u8]) -> Next {
        let Some((settings, socket)) = self.settings.upgrade().zip(self.socket.upgrade()) else {
            return Next::Done;
        };
        let Settings { is_on, owner, sender, origin } = settings.glance(None);
        let origin = origin.upgrade().filter(|origin| !origin.has_committed());
        let (tx, ready) = (origin.as_deref(), socket.poll(origin.as_deref()));
        let has_news =
            !core::mem::replace(&mut self.last, ready).contains(ready) || ready.contains(Ready::IN);
        let Some(sender) = sender.filter(|_| is_on && has_news && owner != 0) else { return Next::Wait };
        let id = owner.unsigned_abs();
        for process in
            if owner < 0 { pgrp::members(tx, id) } else { table::process(id).into_iter().collect() }
        {
            if tx.is_none_or(|tx| process.is_member_of(tx))
                && sender.may_signal(tx, &process, None, Some(Signal::IO))
            {
                process.notify(SigInfo::from_kernel(Signal::IO), tx);
            }
            escrow_sync::cond_resched();
        }
        Next::Wait
    }
}

impl Drop for WakesOnDrop {
    fn drop(&mut self) {
        self.0.wake_all();
    }
}

fn read(caller: &Caller, file: &OpenFile) -> Result<Settings> {
    let Some(fasync) = Socket::of(file).ok().and_then(|socket| socket.fasync.get()) else {
        return Ok(Settings::default());
    };
    SocketCall::new(caller, file)?.read(&fasync.settings)
}

/// `EINVAL` if `file` is no socket.
fn change(caller: &Caller, file: &OpenFile, change: impl FnMut(&mut Settings)) -> Result<()> {
    let socket = Socket::of(file).map_err(|_| Errno::EINVAL)?;
    let (events, last) = (&socket.ops.sock().events, socket.ops.poll(None));
    let fasync = socket.fasync.call_once(|| {
        let settings = Arc::new(Var::new("a socket's owner", file.creator(), Settings::default()));
        Work::new(None).start(
            events,
            Signaller { settings: Arc::downgrade(&settings), socket: Arc::downgrade(&socket.ops), last },
        );
        Box::new(Fasync { settings, _wakes: WakesOnDrop(events.clone()) })
    });
    SocketCall::new(caller, file)?.set(&fasync.settings, change)
}

pub fn is_on(caller: &Caller, file: &OpenFile) -> Result<bool> {
    read(caller, file).map(|settings| settings.is_on)
}

pub fn set_on(caller: &Caller, file: &OpenFile, is_on: bool) -> Result<()> {
    if self::is_on(caller, file)? == is_on {
        Ok(())
    } else {
        change(caller, file, |settings| settings.is_on = is_on)
    }
}

pub fn owner(caller: &Caller, file: &OpenFile) -> Result<i32> {
    read(caller, file).map(|settings| settings.owner)
}

pub fn set_owner(caller: &Caller, file: &OpenFile, owner: i32) -> Result<()> {
    let (tx, id) = (caller.tx(), owner.unsigned_abs());
    if owner > 0 && table::process(id).is_none() || owner < 0 && pgrp::members(tx, id).is_empty() {
        return Err(Errno::ESRCH);
    }
    let sender = Sender::new(&caller.process, &caller.thread, tx);
    let origin = caller.actor().member_of.map(Arc::downgrade).unwrap_or_default();
    change(caller, file, |settings| {
        *settings =
            Settings { is_on: settings.is_on, owner, sender: Some(sender.clone()), origin: origin.clone() }
    })
}
