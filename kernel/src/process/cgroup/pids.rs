//! The controller `pids`, which limits the threads and zombies of a group.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_txn::Transaction;

use super::{Cgroup, Event, kill, release, update};
use crate::Result;
use crate::process::Process;

/// Room for a thread that is being made. Drop it once the thread is in the table, or has failed, and before it runs.
pub struct Admission<'a> {
    parent: &'a Process,
    process: &'a Process,
}

/// For a new thread of `process`, which is `parent` itself or its new child. `EAGAIN` at a limit.
#[inline]
pub fn admit_task<'a>(
    tx: Option<&Transaction>,
    parent: &'a Process,
    process: &'a Process,
) -> Result<Admission<'a>> {
    let admission = Admission { parent, process };
    let Some(account) = process.cgroup.account() else { return Ok(admission) };
    let mut counted = account.counted.lock();
    if counted.tasks == 0 {
        counted.own = process.cgroup.recorded(tx);
    }
    let own = counted.own.clone();
    counted.tasks += 1;
    let mut full = None;
    for cgroup in own.counted() {
        if cgroup.tasks.fetch_add(1, SeqCst) >= cgroup.settings(tx).max_tasks {
            full.get_or_insert(cgroup);
        }
    }
    drop(counted);
    full.inspect(|full| full.count_event(Event::PidsMax));
    if full.is_some() {
        return Err(Errno::EAGAIN);
    }
    own.add_tasks(0);
    Ok(admission)
}

impl Drop for Admission<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.process.cgroup.account().is_none() {
            return;
        } else if self.process.thread_count() == 0 {
            return release(self.process);
        }
        update(self.process);
        if self.parent.cgroup.is_doomed.load(SeqCst) {
            kill::doom(self.process, |_| {});
        }
    }
}

impl Cgroup {
    pub(super) fn add_tasks(self: &Arc<Self>, count: u64) {
        for cgroup in self.counted() {
            cgroup.peak_tasks.fetch_max(cgroup.tasks.fetch_add(count, SeqCst) + count, Relaxed);
        }
    }

    pub(super) fn remove_tasks(self: &Arc<Self>, count: u64) {
        self.counted().for_each(|cgroup| _ = cgroup.tasks.fetch_sub(count, SeqCst));
    }

    /// As a party in `tx` counts them.
    pub fn tasks(&self, tx: Option<&Transaction>) -> usize {
        self.processes(tx).iter().map(|process| process.thread_count().max(1)).sum()
    }

    pub fn peak_tasks(&self) -> u64 {
        self.peak_tasks.load(Relaxed)
    }
}
