//! Controlling terminals: which session each has, and which of its groups is in the foreground.
//!
//! The table is versioned. A hang-up and the exit of a session's leader cannot be undone, and so change every
//! version.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::Once;
use escrow_txn::{Actor, MapView, Transaction, VarMap};

use super::Tty;
use crate::file::{FileOps, OpenFlags};
use crate::process::signal::{ERESTARTSYS, SigInfo, Signal};
use crate::process::{Caller, Pid, Process, pgrp, table};
use crate::{Result, system};

#[derive(Clone)]
pub struct Control {
    pub tty: Arc<Tty>,
    pub session: Pid,
    pub foreground: Pid,
    /// It outlasts that, since the foreground hears of the hang-up when the leader exits.
    is_hung_up: bool,
}

/// By [`Tty::id`].
type Controls = BTreeMap<u64, Control>;
type View<'a> = MapView<'a, Controls>;

fn controls() -> &'static VarMap<Controls> {
    static CONTROLS: Once<VarMap<Controls>> = Once::new();
    CONTROLS.call_once(|| VarMap::new("controlling terminal", None, BTreeMap::new(), ()))
}

fn get<'a>(view: &View<'a>, tty: &Tty) -> Option<&'a Control> {
    view.get(tty.id).filter(|control| !control.is_hung_up)
}

pub(super) fn of_tty(tty: &Tty, viewer: Option<&Transaction>) -> Option<Control> {
    controls().peek(viewer, |view| get(view, tty).cloned())
}

pub fn of_process(process: &Process, viewer: Option<&Transaction>) -> Option<Control> {
    let session = Some(process.session(viewer)).filter(|_| !process.has_left_terminal(viewer))?;
    let is_own = |control: &&Control| control.session == session && !control.is_hung_up;
    controls().peek(viewer, |view| view.iter().map(|(_, control)| control).find(is_own).cloned())
}

/// `None` unless `tty` is the caller's controlling terminal.
pub(super) fn of_caller(caller: &Caller, tty: &Tty) -> Option<Control> {
    let (process, viewer) = (&caller.process, caller.tx());
    of_tty(tty, viewer)
        .filter(|own| own.session == process.session(viewer) && !process.has_left_terminal(viewer))
}

/// The session and the group that the terminal's signals go to. A session that has taken a free terminal in a
/// transaction gets them before the commit.
pub(super) fn foreground(tty: &Tty, viewer: Option<&Transaction>) -> Option<(Pid, Pid)> {
    controls().peek(viewer, |view| {
        let control = view.get(tty.id).or_else(|| view.get_latest(tty.id))?;
        (!control.is_hung_up).then_some((control.session, control.foreground))
    })
}

/// `/dev/tty`
pub fn open_own(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let control = of_process(&caller.process, caller.tx()).ok_or(Errno::ENXIO)?;
    control.tty.open_slave(caller, flags | OpenFlags::NO_TERMINAL)
}

/// `EPERM` unless the caller leads a session that has no terminal, and the terminal has no session or may be
/// stolen. Even a live terminal is taken in the transaction, because an abort may undo the session itself.
pub(super) fn acquire(caller: &Caller, tty: &Arc<Tty>, may_steal: bool) -> Result<()> {
    acquire_unless(caller, tty, |view| !may_steal && get(view, tty).is_some())
}

/// For `open`, which succeeds either way and waits for nobody.
pub(super) fn acquire_if_free(caller: &Caller, tty: &Arc<Tty>) {
    let _ = acquire_unless(caller, tty, |view| get(view, tty).is_some() || view.is_claimed_by_other(tty.id));
}

fn acquire_unless(caller: &Caller, tty: &Arc<Tty>, is_taken: impl Fn(&View<'_>) -> bool) -> Result<()> {
    let (session, foreground) = (caller.process.session(caller.tx()), caller.process.group(caller.tx()));
    if session != caller.process.pid {
        return Err(Errno::EPERM);
    }
    let is_own = |(_, control): (u64, &Control)| control.session == session && !control.is_hung_up;
    let if_allowed = |view: &View<'_>| match is_taken(view) || view.iter_latest().any(is_own) {
        true => Err(Errno::EPERM),
        false => Ok(tty.id),
    };
    let new = Control { tty: tty.clone(), session, foreground, is_hung_up: false };
    controls().update(system::domain(), caller.actor(), if_allowed, |_, _| Some(new))?;
    remove_all(|control| control.session == session && control.is_hung_up);
    Ok(())
}

/// Puts a group of `session` in the foreground, or with none takes the terminal from the session.
pub(super) fn set_foreground(tty: &Tty, actor: Actor<'_>, session: Pid, group: Option<Pid>) -> Result<()> {
    // A live terminal changes in place, unless the transaction has taken it.
    let own = actor.member_of.map(|own| &**own);
    let live = actor.live && controls().peek(own, |view| view.would_hide(tty.id).is_some());
    let if_controlled = |view: &View<'_>| {
        get(view, tty).filter(|control| control.session == session).map(|_| tty.id).ok_or(Errno::ENOTTY)
    };
    let new = |view: &View<'_>, _| Some(Control { foreground: group?, ..get(view, tty)?.clone() });
    controls().update(system::domain(), Actor { live, ..actor }, if_controlled, new).map(drop)
}

/// Gives the oldest version of each that it has removed.
fn remove_all(is_over: impl Fn(&Control) -> bool) -> Vec<Control> {
    let ids: BTreeSet<u64> = controls().peek(None, |view| {
        view.iter()
            .chain(view.iter_latest())
            .filter(|(_, control)| is_over(control))
            .map(|(id, _)| id)
            .collect()
    });
    let remove = |id| {
        let mut versions = Vec::new();
        controls()
            .change_all_versions(id, |version| versions.extend(version.take_if(|control| is_over(control))));
        versions.into_iter().next()
    };
    ids.into_iter().filter_map(remove).collect()
}

/// The session's leader has exited.
pub fn end_session(session: Pid, origin: Option<&Transaction>) {
    for control in remove_all(|control| control.session == session) {
        match control.is_hung_up {
            true => pgrp::hang_up(session, control.foreground, origin),
            false => pgrp::signal_group(session, control.foreground, Signal::HUP, origin),
        }
    }
}

/// The master has closed.
pub(super) fn hang_up(tty: &Tty, origin: Option<&Transaction>) {
    let leader = foreground(tty, None).and_then(|(session, _)| table::process(session));
    controls().change_all_versions(tty.id, |version| {
        version.iter_mut().for_each(|control| control.is_hung_up = true)
    });
    if let Some(leader) = leader {
        leader.notify(SigInfo::from_kernel(Signal::HUP), origin);
        leader.notify(SigInfo::from_kernel(Signal::CONT), origin);
    }
}

/// Stops a background job with `signal`, and has its call made again when it continues.
pub(super) fn require_foreground(caller: &Caller, tty: &Tty, signal: Signal) -> Result<()> {
    let (process, own) = (&caller.process, caller.tx());
    let group = process.group(own);
    let is_deaf = || process.signals.action(own, signal).is_ignore() || caller.thread.mask().contains(signal);
    match of_caller(caller, tty) {
        Some(control) if control.foreground != group => match is_deaf() {
            true if signal == Signal::TTOU => Ok(()),
            false if !pgrp::is_orphaned(group, own) => {
                pgrp::signal_group(control.session, group, signal, own);
                Err(ERESTARTSYS)
            }
            _ => Err(Errno::EIO),
        },
        _ => Ok(()),
    }
}
