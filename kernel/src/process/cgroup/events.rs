//! What `cgroup.events`, `memory.events` and `pids.events` count, and telling those who poll or watch them.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_sync::{SpinLock, WaitQueue};

use super::Cgroup;

#[derive(Clone, Copy)]
pub enum Event {
    /// A fork was refused.
    PidsMax,
    /// A page was refused.
    MemoryMax,
    /// Only a kill could make room.
    Oom,
    OomKill,
    OomGroupKill,
}

#[derive(Clone, Copy)]
pub enum EventFile {
    Cgroup,
    Pids,
    Memory,
    LocalMemory,
}

#[derive(Default)]
pub struct Events {
    /// By [`Event`]: those here and below, and those here alone.
    all: [AtomicU64; 5],
    local: [AtomicU64; 5],
    /// By [`EventFile`]: how often it has changed.
    generations: [AtomicU64; 4],
    pub changes: WaitQueue,
    /// Whether the group was populated, and frozen, at the last report.
    reported: SpinLock<(bool, bool)>,
}

impl EventFile {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Cgroup => "cgroup.events",
            Self::Pids => "pids.events",
            Self::Memory => "memory.events",
            Self::LocalMemory => "memory.events.local",
        }
    }
}

impl Events {
    pub fn all(&self, event: Event) -> u64 {
        self.all[event as usize].load(Relaxed)
    }

    pub fn local(&self, event: Event) -> u64 {
        self.local[event as usize].load(Relaxed)
    }

    pub fn generation(&self, file: EventFile) -> u64 {
        self.generations[file as usize].load(SeqCst)
    }
}

impl Cgroup {
    pub(super) fn count_event(self: &Arc<Self>, event: Event) {
        let is_of_pids = matches!(event, Event::PidsMax);
        self.events.local[event as usize].fetch_add(1, Relaxed);
        if !is_of_pids {
            self.notify(EventFile::LocalMemory);
        }
        for cgroup in self.counted() {
            cgroup.events.all[event as usize].fetch_add(1, Relaxed);
            cgroup.notify(if is_of_pids { EventFile::Pids } else { EventFile::Memory });
        }
    }

    /// Reports a change to `cgroup.events`, here and above, if the committed version has one.
    pub(super) fn report_state(self: &Arc<Self>) {
        for cgroup in self.counted() {
            let mut reported = cgroup.events.reported.lock();
            let state = (
                cgroup.processes.load(SeqCst) != 0,
                cgroup.is_freezing(None) && cgroup.awake.load(SeqCst) == 0,
            );
            let has_changed = core::mem::replace(&mut *reported, state) != state;
            drop(reported);
            // Only the transaction that is making a group can be watching it, so there any news will do.
            if has_changed || !cgroup.is_online(None) {
                cgroup.notify(EventFile::Cgroup);
            }
        }
    }

    fn notify(&self, file: EventFile) {
        self.events.generations[file as usize].fetch_add(1, SeqCst);
        self.events.changes.wake_all();
        let inode = self.inodes.lock().get(file.name()).cloned();
        inode.inspect(|inode| inode.report_modified());
    }
}
