//! Which terminal each session controls, and which of its groups is in the foreground there.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::SpinLock;
use escrow_txn::Transaction;

use super::Terminal;
use crate::Result;
use crate::file::{FileOps, OpenFlags};
use crate::process::signal::{Info, RESTART_IF_ASKED, Signal};
use crate::process::{Caller, Pid, Process, pgrp, table};

/// By session. An entry outlasts a hang-up, since the foreground hears of that when the leader exits.
static CONTROLS: SpinLock<BTreeMap<Pid, Control>> = SpinLock::new(BTreeMap::new());

#[derive(Clone)]
pub struct Control {
    pub terminal: Arc<Terminal>,
    pub session: Pid,
    pub foreground: Pid,
    is_hung_up: bool,
}

impl Control {
    pub(super) fn is_of(&self, terminal: &Arc<Terminal>) -> bool {
        !self.is_hung_up && Arc::ptr_eq(&self.terminal, terminal)
    }
}

pub fn of_process(process: &Process) -> Option<Control> {
    let tx = process.leader().transaction();
    let (session, has_left) = (process.session(tx.as_deref()), process.has_left_terminal(tx.as_deref()));
    CONTROLS.lock().get(&session).filter(|control| !control.is_hung_up && !has_left).cloned()
}

pub(super) fn of_terminal(terminal: &Arc<Terminal>) -> Option<Control> {
    CONTROLS.lock().values().find(|control| control.is_of(terminal)).cloned()
}

/// `/dev/tty`
pub fn open_own(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let control = of_process(&caller.process).ok_or(Errno::ENXIO)?;
    control.terminal.open_slave(caller, flags | OpenFlags::NO_TERMINAL)
}

/// `EPERM` unless the caller leads a session that has no terminal, and the terminal has no session.
pub(super) fn acquire(caller: &Caller, terminal: &Arc<Terminal>) -> Result<()> {
    let (session, foreground) = (caller.process.session(caller.tx()), caller.process.group(caller.tx()));
    let mut controls = CONTROLS.lock();
    if session != caller.process.pid
        || controls.get(&session).is_some_and(|control| !control.is_hung_up)
        || controls.values().any(|control| control.is_of(terminal))
    {
        return Err(Errno::EPERM);
    }
    // Even a live terminal is given up, because an abort may undo the session itself.
    caller.on_abort(caller.process.creator.map_or(0, |creator| creator.raw()), move || {
        release(session, &[], 0)
    })?;
    controls.insert(session, Control { terminal: terminal.clone(), session, foreground, is_hung_up: false });
    Ok(())
}

fn find(origin: u64) -> Option<Arc<Transaction>> {
    crate::tx::find(origin).map(|open| open.vfs_tx.transaction.clone())
}

pub fn leader_exited(session: Pid, origin: Option<&Transaction>) {
    release(session, &[Signal::HUP], origin.map_or(0, |origin| origin.id.raw()));
}

/// Takes a session's terminal from it, and sends `signals` to what was in the foreground.
pub(super) fn release(session: Pid, signals: &[Signal], origin: u64) {
    let origin = find(origin);
    let Some(control) = CONTROLS.lock().remove(&session) else { return };
    match control.is_hung_up {
        true => pgrp::hang_up(session, control.foreground, origin.as_deref()),
        false => signals
            .iter()
            .for_each(|&signal| pgrp::signal_group(session, control.foreground, signal, origin.as_deref())),
    }
}

pub(super) fn set_foreground(terminal: &Arc<Terminal>, session: Pid, group: Pid) {
    if let Some(control) = CONTROLS.lock().get_mut(&session).filter(|control| control.is_of(terminal)) {
        control.foreground = group;
    }
}

pub(super) fn signal_foreground(terminal: &Arc<Terminal>, signal: Signal, origin: u64) {
    of_terminal(terminal).inspect(|control| {
        pgrp::signal_group(control.session, control.foreground, signal, find(origin).as_deref())
    });
}

pub(super) fn hang_up(terminal: &Arc<Terminal>) {
    let mut controls = CONTROLS.lock();
    let Some(control) = controls.values_mut().find(|control| control.is_of(terminal)) else { return };
    control.is_hung_up = true;
    let session = control.session;
    drop(controls);
    if let Some(leader) = table::process(session) {
        leader.notify(Info::from_kernel(Signal::HUP), find(terminal.born_in).as_deref());
        leader.notify(Info::from_kernel(Signal::CONT), find(terminal.born_in).as_deref());
    }
}

/// Stops a background job with `signal`, and has its call made again when it continues.
pub(super) fn require_foreground(caller: &Caller, terminal: &Arc<Terminal>, signal: Signal) -> Result<()> {
    let (process, group) = (&caller.process, caller.process.group(caller.tx()));
    let is_deaf =
        || process.signals.action(caller.tx(), signal).is_ignore() || caller.thread.mask().contains(signal);
    match of_process(process) {
        Some(control) if control.is_of(terminal) && control.foreground != group => match is_deaf() {
            true if signal == Signal::TTOU => Ok(()),
            false if !pgrp::is_orphaned(group, caller.tx()) => {
                pgrp::signal_group(control.session, group, signal, caller.tx());
                Err(RESTART_IF_ASKED)
            }
            _ => Err(Errno::EIO),
        },
        _ => Ok(()),
    }
}
