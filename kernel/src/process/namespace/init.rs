//! The duties of a PID namespace's process 1: it adopts orphans, and takes the rest with it when it exits.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_txn::Transaction;

use super::pid::PidNamespace;
use crate::process::signal::Signal;
use crate::process::table::{self, TABLE, Table};
use crate::process::{ExitStatus, INIT, Pid, Process};

impl Table {
    fn is_running(&self, pid: Pid) -> bool {
        self.processes.get(&pid).is_some_and(|entry| !entry.is_zombie())
    }

    /// The nearest process 1, other than `process`, that is still running.
    pub(in crate::process) fn init_for(&self, process: &Process) -> Pid {
        let namespaces = process.numbers.iter().flat_map(|numbers| numbers.namespace().ancestry());
        let mut inits = namespaces.filter_map(PidNamespace::init);
        inits.find(|&init| init != process.pid && self.is_running(init)).unwrap_or(INIT)
    }
}

/// The last thread of `init` has gone, from inside `tx`. It returns once all else in its namespace has exited.
pub(in crate::process) fn end_namespace(init: &Process, tx: Option<&Transaction>) {
    let namespace = init.pid_ns();
    namespace.end();
    // The owner of a transaction that `init` has joined cannot exit before that has.
    let joined = tx.filter(|tx| !init.is_created_in(tx));
    loop {
        let mut others = table::processes();
        others.retain(|other| other.pid != init.pid && other.pid_ns().is_within(namespace.view()));
        others.iter().for_each(|other| other.terminate(ExitStatus::killed(Signal::KILL)));
        others.retain(|other| !joined.is_some_and(|tx| other.is_member_of(tx)));
        others.retain(|other| TABLE.lock().is_running(other.pid));
        if others.is_empty() {
            break;
        }
        for other in others {
            namespace.exits.wait(|| (!TABLE.lock().is_running(other.pid)).then_some(()));
        }
    }
    let mut table = TABLE.lock();
    let mut zombies = table.processes.get(&init.pid).map(|own| own.children.clone()).unwrap_or_default();
    zombies.retain(|&child| !table.is_running(child));
    let reaped: Vec<_> = zombies.into_iter().map(|zombie| table.remove(zombie)).collect();
    drop((table, reaped));
}

/// `process` has become a zombie.
#[inline]
pub(in crate::process) fn note_exit(process: &Process) {
    let namespaces = process.numbers.iter().flat_map(|numbers| numbers.namespace().ancestry());
    namespaces.for_each(|namespace| namespace.exits.wake_all());
}

/// `child` has just been listed. If its process 1 began to exit meanwhile, that may have missed it.
#[inline]
pub(in crate::process) fn note_fork(child: &Arc<Process>) {
    if child.numbers.as_ref().is_some_and(|numbers| numbers.namespace().has_ended()) {
        child.terminate(ExitStatus::killed(Signal::KILL));
    }
}
