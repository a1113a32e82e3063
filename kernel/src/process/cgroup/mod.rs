//! Control groups, version 2: one tree, with each process in one group of it.
//!
//! The tree, the settings and each process's group are versioned. As in `/proc`, a read takes the version that the
//! reader sees, and holds up nobody. A process is counted and limited by the version that it sees itself.

mod events;
mod freezer;
mod kill;
mod member;
mod memory;
mod namespace;
mod pids;
mod tree;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::iter::successors;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use escrow_sync::{Once, PageCounter, SpinLock};
use escrow_txn::queue::{Messages, Queue};
use escrow_txn::{Actor, Transaction, Var};
use escrow_vfs::Handle;
pub use events::{Event, EventFile};
pub(super) use freezer::stay_frozen;
pub use member::{Member, Placement, attach};
pub(super) use member::{place_child, release, update};
pub use namespace::CgroupNamespace;
pub(super) use pids::admit_task;

use self::events::Events;
use self::freezer::Freeze;
use self::kill::Kill;
use self::tree::Node;
use super::{Process, table};
use crate::{Result, system};

/// What the files show as `max`.
pub const UNLIMITED: u64 = u64::MAX;

/// The groups that are in memory, removed or not.
static COUNT: AtomicUsize = AtomicUsize::new(0);

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Controllers: u8 {
        const MEMORY = 1;
        const PIDS = 2;
    }
}

pub struct Cgroup {
    /// It is never used again.
    pub id: u64,
    pub name: Arc<[u8]>,
    pub parent: Option<Arc<Cgroup>>,
    pub creator: Creator,
    /// Its files by name, and under the empty name its directory. Each is made when it is first looked up.
    pub inodes: SpinLock<BTreeMap<&'static str, Handle>>,

    node: Var<Node>,
    settings: Var<Settings>,
    freeze: Freeze,
    /// Those that wait for a commit.
    kills: Queue<Messages<Kill>>,

    // These include the groups below, and are not kept for the root.
    pub events: Events,
    pub memory: Arc<PageCounter>,
    tasks: AtomicU64,
    peak_tasks: AtomicU64,
    /// The living processes that are here in the committed version.
    processes: AtomicUsize,
    /// Those of them that are not frozen.
    awake: AtomicUsize,
    /// What processes have added so far. See [`Cgroup::cpu_nanos`].
    cpu_nanos: [AtomicU64; 2],
}

/// The first owner of a group's files, and the first mode of its directory.
#[derive(Clone, Copy)]
pub struct Creator {
    pub uid: u32,
    pub gid: u32,
    pub mode: u16,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub max_depth: u64,
    pub max_descendants: u64,
    pub max_tasks: u64,
    pub max_pages: u64,
    /// The OOM killer takes all its processes together.
    pub oom_group: bool,
}

impl Settings {
    const INITIAL: Self = Self {
        max_depth: UNLIMITED,
        max_descendants: UNLIMITED,
        max_tasks: UNLIMITED,
        max_pages: UNLIMITED,
        oom_group: false,
    };
}

pub fn root() -> &'static Arc<Cgroup> {
    static ROOT: Once<Arc<Cgroup>> = Once::new();
    ROOT.call_once(|| Cgroup::new(None, b"", Creator { uid: 0, gid: 0, mode: 0o555 }))
}

impl Cgroup {
    fn new(parent: Option<&Arc<Self>>, name: &[u8], creator: Creator) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        COUNT.fetch_add(1, Relaxed);
        Arc::new_cyclic(|this| Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: name.into(),
            parent: parent.cloned(),
            creator,
            inodes: SpinLock::default(),
            node: Var::new("control group", None, Node::new(parent.is_none())),
            settings: Var::new("limits of a control group", None, Settings::INITIAL),
            freeze: Freeze::new(this),
            kills: Queue::new(None),
            events: Events::default(),
            memory: PageCounter::new(parent.filter(|it| !it.is_root()).map(|parent| parent.memory.clone())),
            tasks: AtomicU64::new(0),
            peak_tasks: AtomicU64::new(0),
            processes: AtomicUsize::new(0),
            awake: AtomicUsize::new(0),
            cpu_nanos: Default::default(),
        })
    }

    pub fn is_root(&self) -> bool {
        self.parent.is_none()
    }

    /// Itself first, and the root last.
    pub fn ancestors(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        successors(Some(self), |cgroup| cgroup.parent.as_ref())
    }

    /// The same without the root, which counts and limits nothing.
    fn counted(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        self.ancestors().filter(|cgroup| !cgroup.is_root())
    }

    /// Whether `other` is this one, or lies below it.
    pub fn contains(&self, other: &Arc<Self>) -> bool {
        other.ancestors().any(|ancestor| ancestor.id == self.id)
    }

    pub fn common_ancestor<'a>(self: &'a Arc<Self>, other: &Arc<Self>) -> &'a Arc<Self> {
        self.ancestors().find(|ancestor| ancestor.contains(other)).unwrap_or(root())
    }

    /// That of the root is empty.
    pub fn path(self: &Arc<Self>) -> Vec<u8> {
        let parts: Vec<_> = self.counted().flat_map(|cgroup| [&*cgroup.name, b"/"]).collect();
        parts.into_iter().rev().flatten().copied().collect()
    }

    pub fn settings(&self, tx: Option<&Transaction>) -> Settings {
        self.settings.glance(tx)
    }

    pub fn update_settings(&self, actor: Actor<'_>, change: impl Fn(&mut Settings)) -> Result<()> {
        self.settings.update(system::domain(), actor, |settings| {
            change(settings);
            Ok(())
        })
    }

    /// Those here and below, zombies included.
    pub fn processes(&self, tx: Option<&Transaction>) -> Vec<Arc<Process>> {
        processes_where(|process| self.contains(&process.cgroup.get(tx)) && !process.is_reaped(tx))
    }

    /// The living ones that are here and not below.
    pub fn own_processes(&self, tx: Option<&Transaction>) -> Vec<Arc<Process>> {
        processes_where(|process| process.thread_count() != 0 && process.cgroup.get(tx).id == self.id)
    }

    pub fn is_populated(&self, tx: Option<&Transaction>) -> bool {
        self.processes(tx).iter().any(|process| process.thread_count() != 0)
    }
}

/// Unlike that of the table, it holds no lock while it asks.
fn processes_where(is_wanted: impl Fn(&Process) -> bool) -> Vec<Arc<Process>> {
    let mut processes = table::processes();
    processes.retain(|process| {
        escrow_sync::cond_resched();
        is_wanted(process)
    });
    processes
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        COUNT.fetch_sub(1, Relaxed);
    }
}
