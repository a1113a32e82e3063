//! Process groups as jobs. A group is orphaned when no shell is left that could continue it.

use alloc::sync::Arc;
use alloc::vec::Vec;

use super::sessions;
use crate::process::signal::{Info, Signal};
use crate::process::{INIT, Pid, Process, table};

fn members(group: Pid) -> Vec<Arc<Process>> {
    table::processes_where(|process| process.group() == group)
}

/// The members of transaction `origin` take it as one of their own, and so at once.
pub(super) fn signal_process(process: &Process, signal: Signal, origin: u64) {
    process.notify(Info::from_kernel(signal), if process.is_member_of(origin) { origin } else { 0 });
}

/// A terminal remembers a group that has emptied, whose id may go to a group of another session.
pub(super) fn signal(session: Pid, group: Pid, signal: Signal, origin: u64) {
    let members = members(group).into_iter().filter(|process| process.session() == session);
    members.for_each(|process| signal_process(&process, signal, origin));
}

/// A stopped job is continued, so that it can act on the signal.
pub(super) fn hang_up(session: Pid, group: Pid, origin: u64) {
    signal(session, group, Signal::HUP, origin);
    signal(session, group, Signal::CONT, origin);
}

fn controls(parent: &Process, child: &Process) -> bool {
    parent.pid != INIT && parent.group() != child.group() && parent.session() == child.session()
}

pub fn is_orphaned(group: Pid) -> bool {
    let has_shell = |member: &Arc<Process>| {
        member.thread_count() != 0
            && table::process(member.parent()).is_some_and(|parent| controls(&parent, member))
    };
    !members(group).iter().any(has_shell)
}

/// `process` has exited, and `children` have gone to process 1.
pub fn note_exit<'a>(
    process: &Process,
    parent: Option<&Process>,
    children: impl Iterator<Item = &'a Process>,
    origin: u64,
) {
    if process.session() == process.pid {
        sessions::release(process.pid, &[Signal::HUP], origin);
    }
    let own = parent.filter(|parent| controls(parent, process)).map(|_| process.group());
    let mut groups: Vec<_> =
        children.filter(|child| controls(process, child)).map(Process::group).chain(own).collect();
    groups.sort_unstable();
    groups.dedup();
    for group in groups {
        let is_stopped = |member: &Arc<Process>| member.signals.is_stopped() && member.thread_count() != 0;
        if members(group).iter().any(is_stopped) && is_orphaned(group) {
            hang_up(process.session(), group, origin);
        }
    }
}
