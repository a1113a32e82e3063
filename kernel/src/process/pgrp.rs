//! Process groups and sessions. A group is orphaned when no shell is left that could continue it.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::Once;
use escrow_txn::{Actor, Transaction};

use super::namespace::pid::Numbers;
use super::signal::{SigInfo, Signal};
use super::{INIT, Pid, Process, table};
use crate::{Result, system};

/// Where a process stands in job control.
#[derive(Clone)]
pub struct Job {
    pub group: Pid,
    pub session: Pid,
    /// It has given up its session's controlling terminal.
    has_left_terminal: bool,
    // They keep their numbers after their leaders have gone.
    group_numbers: Option<Arc<Numbers>>,
    _session_numbers: Option<Arc<Numbers>>,
}

type SessionEnd = fn(session: Pid, origin: Option<&Transaction>);

static SESSION_END: Once<SessionEnd> = Once::new();

/// Has `notifier` told whenever the leader of a session has exited.
pub fn on_session_end(notifier: SessionEnd) {
    SESSION_END.call_once(|| notifier);
}

impl Job {
    pub(super) fn of_leader(pid: Pid, numbers: Option<Arc<Numbers>>) -> Self {
        Self {
            group: pid,
            session: pid,
            has_left_terminal: false,
            group_numbers: numbers.clone(),
            _session_numbers: numbers,
        }
    }
}

/// These conflict with nothing.
impl Process {
    pub fn group(&self, tx: Option<&Transaction>) -> Pid {
        self.job.peek(tx, |job| job.group)
    }

    pub fn session(&self, tx: Option<&Transaction>) -> Pid {
        self.job.peek(tx, |job| job.session)
    }

    pub fn has_left_terminal(&self, tx: Option<&Transaction>) -> bool {
        self.job.peek(tx, |job| job.has_left_terminal)
    }
}

/// For a call that reports it.
pub fn get(actor: Actor<'_>, process: &Process) -> Result<Job> {
    process.job.read(system::domain(), actor)
}

pub fn members(tx: Option<&Transaction>, group: Pid) -> Vec<Arc<Process>> {
    table::processes_where(|process| process.group(tx) == group && !process.is_reaped(tx))
}

/// `setpgid`, called by `own`.
pub fn set_group(actor: Actor<'_>, own: &Process, target: &Process, group: Pid) -> Result<()> {
    let (tx, is_own) = (actor.tx(), target.pid == own.pid);
    if !is_own && target.parent() != own.pid {
        return Err(Errno::ESRCH);
    }
    target.job.update(system::domain(), actor, |job| {
        let is_wanted = |theirs: &Job| (theirs.session, theirs.group) == (job.session, group);
        let existing = || members(tx, group).iter().map(|member| member.job.glance(tx)).find(is_wanted);
        match () {
            _ if job.session != own.session(tx) => return Err(Errno::EPERM),
            _ if !is_own && target.attributes.glance(tx).exec_id != 0 => return Err(Errno::EACCES),
            _ if job.session == target.pid => return Err(Errno::EPERM),
            _ if group == target.pid => job.group_numbers = target.numbers.clone(),
            _ => job.group_numbers = existing().ok_or(Errno::EPERM)?.group_numbers,
        }
        job.group = group;
        Ok(())
    })
}

/// `setsid`
pub fn start_session(actor: Actor<'_>, process: &Process) -> Result<()> {
    process.job.update(system::domain(), actor, |job| {
        *job = Job::of_leader(process.pid, process.numbers.clone());
        let is_free = members(actor.tx(), process.pid).is_empty();
        if is_free { Ok(()) } else { Err(Errno::EPERM) }
    })
}

/// `TIOCNOTTY`, for a process that does not lead its session.
pub fn leave_terminal(process: &Process, actor: Actor<'_>) -> Result<()> {
    process.job.update(system::domain(), actor, |job| {
        job.has_left_terminal = true;
        Ok(())
    })
}

/// Sends a signal of the kernel's to a job. That includes a process that has joined it in an open transaction.
/// A terminal remembers a group that has emptied, whose id may go to another session, so `session` counts too.
pub fn signal_group(session: Pid, group: Pid, signal: Signal, origin: Option<&Transaction>) {
    for process in table::processes() {
        let is_in = |tx| process.job.peek(tx, |job| (job.session, job.group) == (session, group));
        let own = process.job.is_marked().then(|| process.transaction()).flatten();
        if is_in(origin) || own.is_some() && is_in(own.as_deref()) {
            process.notify(SigInfo::from_kernel(signal), origin);
        }
    }
}

/// A stopped job is continued, so that it can act on the signal.
pub fn hang_up(session: Pid, group: Pid, origin: Option<&Transaction>) {
    signal_group(session, group, Signal::HUP, origin);
    signal_group(session, group, Signal::CONT, origin);
}

/// Whether `parent` can act as the shell of a child in `job`.
fn controls(parent: &Process, job: &Job, tx: Option<&Transaction>) -> bool {
    parent.pid != INIT && parent.job.peek(tx, |own| own.group != job.group && own.session == job.session)
}

pub fn is_orphaned(group: Pid, tx: Option<&Transaction>) -> bool {
    let has_shell = |member: &Arc<Process>| {
        member.thread_count() != 0
            && table::process(member.parent())
                .is_some_and(|parent| controls(&parent, &member.job.glance(tx), tx))
    };
    !members(tx, group).iter().any(has_shell)
}

/// `process` has exited, and `children` have gone to process 1. It hangs up the stopped jobs that this orphans.
pub(super) fn note_exit<'a>(
    process: &Process,
    parent: Option<&Process>,
    children: impl Iterator<Item = &'a Process>,
    origin: Option<&Transaction>,
) {
    let job @ &Job { group, session, .. } = &process.job.glance(origin);
    if let Some(notifier) = SESSION_END.get().filter(|_| session == process.pid) {
        notifier(session, origin);
    }
    let own = parent.filter(|parent| controls(parent, job, origin)).map(|_| group);
    let controlled =
        children.map(|child| child.job.glance(origin)).filter(|job| controls(process, job, origin));
    let mut groups: Vec<_> = controlled.map(|job| job.group).chain(own).collect();
    groups.sort_unstable();
    groups.dedup();
    for group in groups {
        let is_stopped = |member: &Arc<Process>| member.signals.is_stopped() && member.thread_count() != 0;
        if members(origin, group).iter().any(is_stopped) && is_orphaned(group, origin) {
            hang_up(session, group, origin);
        }
    }
}
