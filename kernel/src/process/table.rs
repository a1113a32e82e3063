//! Every process and thread by its id, and who is whose child.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::memory;
use escrow_sync::SpinLock;

use super::children::News;
use super::{Pid, Process, Thread};
use crate::Result;
use crate::signal::Signal;

pub const MAX_PID: Pid = 1 << 22;
/// A thread's kernel stack and page tables take about half of this.
const PAGES_PER_THREAD: usize = 96;

pub(super) static TABLE: SpinLock<Table> = SpinLock::new(Table {
    processes: BTreeMap::new(),
    threads: BTreeMap::new(),
    last_id: 0,
    has_wrapped: false,
});

pub(super) struct Table {
    pub processes: BTreeMap<Pid, Entry>,
    pub threads: BTreeMap<Pid, (Arc<Process>, Arc<Thread>)>,
    last_id: Pid,
    has_wrapped: bool,
}

pub(super) struct Entry {
    pub process: Arc<Process>,
    pub children: Vec<Pid>,
    /// What its parent gets when it exits.
    pub exit_signal: Option<Signal>,
    /// What its parent has not yet waited for.
    pub news: Option<News>,
    /// It is gone as far as an open transaction is concerned, and an abort brings it back.
    pub is_reaped: bool,
}

/// The most threads, and the most processes, that there can be.
pub fn capacity() -> usize {
    memory::total_pages() / PAGES_PER_THREAD
}

/// An id for a new thread. `quota` is a user, and the number of threads that it may have.
pub(super) fn reserve_id(quota: Option<(u32, u64)>) -> Result<Pid> {
    let mut table = TABLE.lock();
    let exceeds = |(user, limit): (u32, u64)| {
        let threads = table.threads.values().map(|(_, thread)| thread.clone());
        let zombies =
            table.processes.values().filter(|entry| entry.is_zombie()).map(|entry| entry.process.leader());
        (table.threads.len() + table.processes.len()) as u64 >= limit
            && threads.chain(zombies).filter(|thread| thread.credentials().user.real == user).count() as u64
                >= limit
    };
    // Root keeps an eighth, with which to clear up after a user.
    let room = capacity() - quota.map_or(0, |_| capacity() / 8);
    if table.threads.len().max(table.processes.len()) >= room || quota.is_some_and(exceeds) {
        return Err(Errno::EAGAIN);
    }
    loop {
        table.last_id += 1;
        if table.last_id == MAX_PID {
            (table.last_id, table.has_wrapped) = (1, true);
        }
        if !table.has_wrapped || !table.is_in_use(table.last_id) {
            return Ok(table.last_id);
        }
    }
}

/// Adds a thread, and with its first thread a process.
pub(super) fn add(process: &Arc<Process>, thread: &Arc<Thread>, exit_signal: Option<Signal>) {
    let mut table = TABLE.lock();
    table.threads.insert(thread.id(), (process.clone(), thread.clone()));
    process.threads.lock().live.push(thread.clone());
    if thread.id() == process.pid {
        // With `CLONE_PARENT` the parent may have exited since it was chosen.
        if process.pid != super::INIT && table.processes.get(&process.parent()).is_none_or(Entry::is_zombie) {
            process.parent.store(super::INIT, Relaxed);
        }
        if let Some(parent) = table.processes.get_mut(&process.parent()) {
            parent.children.push(process.pid);
        }
        let entry = Entry {
            process: process.clone(),
            children: Vec::new(),
            exit_signal,
            news: None,
            is_reaped: false,
        };
        table.processes.insert(process.pid, entry);
    }
}

/// Gives the only thread of a process the process's own id.
pub fn make_leader(process: &Arc<Process>, thread: &Arc<Thread>) {
    let mut table = TABLE.lock();
    table.threads.remove(&thread.id());
    thread.id.store(process.pid, Relaxed);
    table.threads.insert(process.pid, (process.clone(), thread.clone()));
    process.threads.lock().leader = thread.clone();
}

/// It may be a zombie.
pub fn process(pid: Pid) -> Option<Arc<Process>> {
    TABLE.lock().processes.get(&pid).filter(|entry| !entry.is_reaped).map(|entry| entry.process.clone())
}

pub fn thread(id: Pid) -> Option<(Arc<Process>, Arc<Thread>)> {
    TABLE.lock().threads.get(&id).cloned()
}

/// In the order of their ids, zombies included.
pub fn processes() -> Vec<Arc<Process>> {
    processes_where(|_| true)
}

pub fn processes_where(wanted: impl Fn(&Process) -> bool) -> Vec<Arc<Process>> {
    let table = TABLE.lock();
    let entries = table.processes.values().filter(|entry| !entry.is_reaped && wanted(&entry.process));
    entries.map(|entry| entry.process.clone()).collect()
}

pub fn last_id() -> Pid {
    TABLE.lock().last_id
}

pub fn thread_count() -> usize {
    TABLE.lock().threads.len()
}

pub fn set_group_and_session(process: &Process, group: Pid, session: Pid) {
    let _table = TABLE.lock();
    process.group.store(group, Relaxed);
    process.session.store(session, Relaxed);
}

impl Entry {
    pub fn is_zombie(&self) -> bool {
        matches!(self.news, Some(News::Exited(_)))
    }
}

impl Table {
    fn is_in_use(&self, id: Pid) -> bool {
        let names = |process: &Process| [process.pid, process.group(), process.session()].contains(&id);
        self.threads.contains_key(&id) || self.processes.values().any(|entry| names(&entry.process))
    }

    /// Forgets a zombie.
    pub fn remove(&mut self, pid: Pid) {
        if let Some(entry) = self.processes.remove(&pid)
            && let Some(parent) = self.processes.get_mut(&entry.process.parent())
        {
            parent.children.retain(|&child| child != pid);
        }
    }
}
