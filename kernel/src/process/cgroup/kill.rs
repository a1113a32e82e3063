//! `cgroup.kill`. Like a signal, it reaches a transaction's members at once, and others at the commit.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use escrow_txn::Transaction;
use escrow_txn::queue::{HasQueue, Message, Messages, Queue};

use super::Cgroup;
use crate::Result;
use crate::process::signal::Signal;
use crate::process::{ExitStatus, INIT, Process};

#[derive(Clone)]
pub struct Kill;

impl Message for Kill {}

impl HasQueue<Messages<Kill>> for Cgroup {
    fn queue(&self) -> &Queue<Messages<Kill>> {
        &self.kills
    }

    fn wake(&self) {}

    fn settled(self: &Arc<Self>, _committed: bool) {
        let next = || Queue::lock(self, None).read(Messages::<Kill>::pop_front).ok().flatten();
        if core::iter::from_fn(next).count() != 0 {
            self.kill_each(None, |_| true, |_| {});
        }
    }
}

/// Kills the process. `announce` runs first if it was alive and nobody else has doomed it, and the result says so.
pub(super) fn doom(process: &Process, announce: impl FnOnce(&Process)) -> bool {
    if process.pid == INIT {
        return false;
    }
    let is_first = !process.cgroup.is_doomed.swap(true, SeqCst) && process.exit_status().is_none();
    if is_first {
        announce(process);
    }
    process.terminate(ExitStatus::killed(Signal::KILL));
    is_first
}

impl Cgroup {
    pub fn kill(self: &Arc<Self>, tx: Option<&Transaction>) -> Result<()> {
        if tx.is_some() {
            Queue::lock(self, tx).write(Kill)?;
        }
        self.kill_each(tx, |_| true, |_| {});
        Ok(())
    }

    /// Kills the processes here and below that `may_go`, or with `tx` those that are its members. A fork either is
    /// seen by the next pass, or sees that its parent is doomed.
    pub(super) fn kill_each(
        &self,
        tx: Option<&Transaction>,
        may_go: impl Fn(&Process) -> bool,
        announce: impl Fn(&Process),
    ) {
        let is_meant =
            |process: &&Arc<Process>| may_go(process) && tx.is_none_or(|tx| process.is_member_of(tx));
        let pass = || {
            let processes = self.processes(tx);
            processes.iter().filter(is_meant).filter(|it| doom(it, &announce)).count()
        };
        while pass() != 0 {}
    }
}
