//! Finding processes and threads, giving out their ids, and who is whose child.
//!
//! Lookups read their node's replica of the [`pid_map`]. It changes only under the lock of the family tree.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::memory;
use escrow_sync::{Rank, SpinLock};
use escrow_txn::Transaction;

use super::namespace::pid;
use super::pid_map::{self, Change};
use super::wait::{Event, WaitStatus};
use super::{Pid, Process, Thread};
use crate::Result;
use crate::system::Sysctl;

/// A thread with its process.
pub type Task = (Arc<Process>, Arc<Thread>);

/// One more than the highest id that is given out.
pub static PID_MAX: Sysctl = Sysctl::new(1 << 22, 301..=1 << 22);
/// A thread's kernel stack and page tables take about half of this.
const PAGES_PER_THREAD: usize = 96;

pub(super) static TABLE: SpinLock<Table> =
    SpinLock::new(Table { processes: BTreeMap::new(), last_id: 0, has_wrapped: false })
        .ranked(Rank::ProcessTree);

pub(super) struct Table {
    pub processes: BTreeMap<Pid, Entry>,
    last_id: Pid,
    has_wrapped: bool,
}

pub(super) struct Entry {
    pub process: Arc<Process>,
    pub children: Vec<Pid>,
    /// Its latest change of state.
    pub event: Option<Event>,
}

/// The most threads, and the most processes, that there can be.
pub fn capacity() -> usize {
    memory::total_pages() / PAGES_PER_THREAD
}

/// An id for a new thread. `quota` is a user, and the number of threads that it may have.
pub(super) fn reserve_id(quota: Option<(u32, u64)>) -> Result<Pid> {
    let mut table = TABLE.lock();
    let threads = thread_count();
    let exceeds = |(user, limit): (u32, u64)| {
        let is_its = |thread: &Thread| thread.credentials(thread.transaction().as_deref()).account() == user;
        let live = || pid_map::read(|map| map.threads.values().filter(|(_, thread)| is_its(thread)).count());
        let zombies =
            table.processes.values().filter(|entry| entry.is_zombie() && is_its(&entry.process.leader()));
        (threads + table.processes.len()) as u64 >= limit && (live() + zombies.count()) as u64 >= limit
    };
    // Root keeps an eighth, with which to clear up after a user.
    let room = capacity() - quota.map_or(0, |_| capacity() / 8);
    if threads.max(table.processes.len()) >= room || quota.is_some_and(exceeds) {
        return Err(Errno::EAGAIN);
    }
    let end = PID_MAX.get(None) as Pid;
    for _ in 1..end {
        table.last_id += 1;
        if table.last_id >= end {
            (table.last_id, table.has_wrapped) = (1, true);
        }
        if !table.has_wrapped || !table.is_in_use(table.last_id) {
            return Ok(table.last_id);
        }
    }
    Err(Errno::EAGAIN)
}

/// Adds a thread, and with its first thread a process.
pub fn add(process: &Arc<Process>, thread: &Arc<Thread>) {
    let mut table = TABLE.lock();
    process.threads.lock().live.push(thread.clone());
    if thread.id() == process.pid {
        // With `CLONE_PARENT` the parent may have exited since it was chosen.
        if process.pid != super::INIT && table.processes.get(&process.parent()).is_none_or(Entry::is_zombie) {
            process.parent.store(table.init_for(process), Relaxed);
        }
        if let Some(parent) = table.processes.get_mut(&process.parent()) {
            parent.children.push(process.pid);
        }
        let entry = Entry { process: process.clone(), children: Vec::new(), event: None };
        table.processes.insert(process.pid, entry);
    }
    pid_map::write(Change::AddThread(thread.id(), process.clone(), thread.clone()));
}

/// Gives the only thread of a process the process's own id.
pub fn make_leader(process: &Arc<Process>, thread: &Arc<Thread>) {
    let _table = TABLE.lock();
    pid_map::write(Change::BecomeLeader(thread.id.swap(process.pid, Relaxed)));
    process.threads.lock().leader = thread.clone();
}

/// It may be a zombie, even one that a transaction has reaped.
pub fn process(pid: Pid) -> Option<Arc<Process>> {
    pid_map::read(|map| map.processes.get(&pid).cloned())
}

/// The process that has this id, or has a thread with it, for a party in `tx`.
pub fn find(tx: Option<&Transaction>, id: Pid) -> Option<Arc<Process>> {
    process(id).filter(|process| !process.is_reaped(tx)).or_else(|| thread(id).map(|(process, _)| process))
}

pub fn thread(id: Pid) -> Option<Task> {
    pid_map::read(|map| map.threads.get(&id).cloned())
}

/// In the order of their ids, zombies included.
pub fn processes() -> Vec<Arc<Process>> {
    processes_where(|_| true)
}

pub fn processes_where(wanted: impl Fn(&Process) -> bool) -> Vec<Arc<Process>> {
    let mut found: Vec<_> =
        pid_map::read(|map| map.processes.values().filter(|process| wanted(process)).cloned().collect());
    found.sort_unstable_by_key(|process| process.pid);
    found
}

pub fn last_id() -> Pid {
    TABLE.lock().last_id
}

pub fn thread_count() -> usize {
    pid_map::read(|map| map.threads.len())
}

pub fn children_of(pid: Pid) -> Vec<Pid> {
    TABLE.lock().processes.get(&pid).map(|entry| entry.children.clone()).unwrap_or_default()
}

/// Forgets the processes that an aborted transaction forked. They have all exited.
pub fn release_created_in(tx: &Transaction) {
    for process in processes_where(|process| process.is_created_in(tx)) {
        escrow_sync::cond_resched();
        let _dropped_unlocked = TABLE.lock().remove(process.pid);
    }
}

impl Entry {
    pub fn is_zombie(&self) -> bool {
        matches!(self.event, Some(Event { status: WaitStatus::Exited(_), .. }))
    }
}

impl Table {
    fn is_in_use(&self, id: Pid) -> bool {
        let names = |process: &Process| {
            let versions = [None, process.transaction()].map(|tx| process.job.glance(tx.as_deref()));
            process.pid == id || versions.iter().any(|job| [job.group, job.session].contains(&id))
        };
        thread(id).is_some()
            || pid::is_numbered(id)
            || self.processes.values().any(|entry| names(&entry.process))
    }

    /// Forgets a zombie.
    pub fn remove(&mut self, pid: Pid) -> Option<Entry> {
        let entry = self.processes.remove(&pid)?;
        pid_map::write(Change::RemoveProcess(pid));
        super::cgroup::release(&entry.process);
        if let Some(parent) = self.processes.get_mut(&entry.process.parent()) {
            parent.children.retain(|&child| child != pid);
        }
        Some(entry)
    }
}
