//! Finding processes and threads, giving out their ids, and who is whose child.
//!
//! Lookups read their node's replica of the [`index`]. It changes only under the lock of the family tree.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_hal::memory;
use escrow_sync::SpinLock;

use super::children::News;
use super::index::{self, Change};
use super::{Pid, Process, Thread};
use crate::Result;

pub const MAX_PID: Pid = 1 << 22;
/// A thread's kernel stack and page tables take about half of this.
const PAGES_PER_THREAD: usize = 96;

pub(super) static TABLE: SpinLock<Table> =
    SpinLock::new(Table { processes: BTreeMap::new(), last_id: 0, has_wrapped: false });

pub(super) struct Table {
    pub processes: BTreeMap<Pid, Entry>,
    last_id: Pid,
    has_wrapped: bool,
}

pub(super) struct Entry {
    pub process: Arc<Process>,
    pub children: Vec<Pid>,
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
    let threads = thread_count();
    let exceeds = |(user, limit): (u32, u64)| {
        let is_its = |thread: &Thread| thread.credentials().user.real == user;
        let live =
            || index::read(|index| index.threads.values().filter(|(_, thread)| is_its(thread)).count());
        let zombies =
            table.processes.values().filter(|entry| entry.is_zombie() && is_its(&entry.process.leader()));
        (threads + table.processes.len()) as u64 >= limit && (live() + zombies.count()) as u64 >= limit
    };
    // Root keeps an eighth, with which to clear up after a user.
    let room = capacity() - quota.map_or(0, |_| capacity() / 8);
    if threads.max(table.processes.len()) >= room || quota.is_some_and(exceeds) {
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
pub(super) fn add(process: &Arc<Process>, thread: &Arc<Thread>) {
    let mut table = TABLE.lock();
    process.threads.lock().live.push(thread.clone());
    if thread.id() == process.pid {
        // With `CLONE_PARENT` the parent may have exited since it was chosen.
        if process.pid != super::INIT && table.processes.get(&process.parent()).is_none_or(Entry::is_zombie) {
            process.parent.store(super::INIT, Relaxed);
        }
        if let Some(parent) = table.processes.get_mut(&process.parent()) {
            parent.children.push(process.pid);
        }
        let entry = Entry { process: process.clone(), children: Vec::new(), news: None, is_reaped: false };
        table.processes.insert(process.pid, entry);
    }
    index::write(Change::AddThread(thread.id(), process.clone(), thread.clone()));
}

/// Gives the only thread of a process the process's own id.
pub fn make_leader(process: &Arc<Process>, thread: &Arc<Thread>) {
    let _table = TABLE.lock();
    index::write(Change::Lead(thread.id.swap(process.pid, Relaxed)));
    process.threads.lock().leader = thread.clone();
}

/// It may be a zombie.
pub fn process(pid: Pid) -> Option<Arc<Process>> {
    index::read(|index| index.processes.get(&pid).cloned())
}

pub fn thread(id: Pid) -> Option<(Arc<Process>, Arc<Thread>)> {
    index::read(|index| index.threads.get(&id).cloned())
}

/// In the order of their ids, zombies included.
pub fn processes() -> Vec<Arc<Process>> {
    processes_where(|_| true)
}

pub fn processes_where(wanted: impl Fn(&Process) -> bool) -> Vec<Arc<Process>> {
    let mut found: Vec<_> =
        index::read(|index| index.processes.values().filter(|process| wanted(process)).cloned().collect());
    found.sort_unstable_by_key(|process| process.pid);
    found
}

pub fn last_id() -> Pid {
    TABLE.lock().last_id
}

pub fn thread_count() -> usize {
    index::read(|index| index.threads.len())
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
        thread(id).is_some() || self.processes.values().any(|entry| names(&entry.process))
    }

    /// Forgets a zombie.
    pub fn remove(&mut self, pid: Pid) {
        index::write(Change::RemoveProcess(pid));
        if let Some(entry) = self.processes.remove(&pid)
            && let Some(parent) = self.processes.get_mut(&entry.process.parent())
        {
            parent.children.retain(|&child| child != pid);
        }
    }
}
