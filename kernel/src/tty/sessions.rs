//! Which terminal each session controls, and which of its groups is in the foreground there.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::SpinLock;

use super::{Terminal, groups};
use crate::Result;
use crate::file::{FileOps, OpenFlags};
use crate::process::signal::{RESTART_IF_ASKED, Signal};
use crate::process::{Caller, Pid, Process, table};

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
    let (session, has_left) = (process.session(), process.settings.lock().left_terminal_of);
    CONTROLS.lock().get(&session).filter(|control| !control.is_hung_up && has_left != session).cloned()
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
    let (session, foreground) = (caller.process.session(), caller.process.group());
    let mut controls = CONTROLS.lock();
    if session != caller.process.pid
        || controls.get(&session).is_some_and(|control| !control.is_hung_up)
        || controls.values().any(|control| control.is_of(terminal))
    {
        return Err(Errno::EPERM);
    }
    // Even a live terminal is given up, because an abort may undo the session itself.
    caller.on_abort(caller.process.born_in, move || release(session, &[], 0))?;
    controls.insert(session, Control { terminal: terminal.clone(), session, foreground, is_hung_up: false });
    Ok(())
}

/// Takes a session's terminal from it, and sends `signals` to what was in the foreground.
pub(super) fn release(session: Pid, signals: &[Signal], origin: u64) {
    let Some(control) = CONTROLS.lock().remove(&session) else { return };
    match control.is_hung_up {
        true => groups::hang_up(session, control.foreground, origin),
        false => {
            signals.iter().for_each(|&signal| groups::signal(session, control.foreground, signal, origin))
        }
    }
}

pub(super) fn set_foreground(terminal: &Arc<Terminal>, session: Pid, group: Pid) {
    if let Some(control) = CONTROLS.lock().get_mut(&session).filter(|control| control.is_of(terminal)) {
        control.foreground = group;
    }
}

pub(super) fn signal_foreground(terminal: &Arc<Terminal>, signal: Signal, origin: u64) {
    of_terminal(terminal)
        .inspect(|control| groups::signal(control.session, control.foreground, signal, origin));
}

pub(super) fn hang_up(terminal: &Arc<Terminal>) {
    let mut controls = CONTROLS.lock();
    let Some(control) = controls.values_mut().find(|control| control.is_of(terminal)) else { return };
    control.is_hung_up = true;
    let session = control.session;
    drop(controls);
    if let Some(leader) = table::process(session) {
        groups::signal_process(&leader, Signal::HUP, terminal.born_in);
        groups::signal_process(&leader, Signal::CONT, terminal.born_in);
    }
}

/// Stops a background job with `signal`, and has its call made again when it continues.
pub(super) fn require_foreground(caller: &Caller, terminal: &Arc<Terminal>, signal: Signal) -> Result<()> {
    let (process, group) = (&caller.process, caller.process.group());
    let is_deaf = || process.signals.action(signal).is_ignore() || caller.thread.mask().contains(signal);
    match of_process(process) {
        Some(control) if control.is_of(terminal) && control.foreground != group => match is_deaf() {
            true if signal == Signal::TTOU => Ok(()),
            false if !groups::is_orphaned(group) => {
                groups::signal(control.session, group, signal, caller.transaction_id());
                Err(RESTART_IF_ASKED)
            }
            _ => Err(Errno::EIO),
        },
        _ => Ok(()),
    }
}
