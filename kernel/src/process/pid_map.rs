//! Every process and thread by its id. Every NUMA node has a replica.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_sync::{Once, Replicated, Sequential};
use hashbrown::HashMap;

use super::{Pid, Process, Thread};

#[derive(Default)]
pub(super) struct PidMap {
    /// Zombies too.
    pub processes: HashMap<Pid, Arc<Process>>,
    pub threads: HashMap<Pid, (Arc<Process>, Arc<Thread>)>,
}

pub(super) enum Change {
    /// With its first thread comes a process.
    AddThread(Pid, Arc<Process>, Arc<Thread>),
    RemoveThread(Pid),
    /// A thread takes its process's id.
    BecomeLeader(Pid),
    RemoveProcess(Pid),
}

impl Sequential for PidMap {
    type Operation = Change;

    fn apply(&mut self, change: &Change) {
        match change {
            Change::AddThread(id, process, thread) => {
                self.threads.insert(*id, (process.clone(), thread.clone()));
                self.processes.extend((*id == process.pid).then(|| (*id, process.clone())));
            }
            Change::RemoveThread(id) => _ = self.threads.remove(id),
            Change::BecomeLeader(id) => {
                let renamed = self.threads.remove(id).map(|both| (both.0.pid, both));
                self.threads.extend(renamed);
            }
            Change::RemoveProcess(pid) => _ = self.processes.remove(pid),
        }
    }
}

/// A scan must see one instant, so all changes go through one log.
fn table() -> &'static Replicated<PidMap> {
    static TABLE: Once<Replicated<PidMap>> = Once::new();
    TABLE.call_once(Replicated::default)
}

pub(super) fn read<R>(look: impl FnOnce(&PidMap) -> R) -> R {
    table().read(0, look)
}

pub(super) fn write(change: Change) {
    table().write(0, change);
}

/// Frees what only the replicas of idle nodes still hold.
pub fn catch_up_everywhere() {
    table().catch_up_everywhere();
}

/// The ids of the processes, and of the threads, in one node's replica.
pub fn ids_on(node: usize) -> [Vec<Pid>; 2] {
    let mut ids: [Vec<Pid>; 2] = table().read_on(node, 0, |map| {
        [map.processes.keys().copied().collect(), map.threads.keys().copied().collect()]
    });
    ids.iter_mut().for_each(|ids| ids.sort_unstable());
    ids
}
