//! Processes and threads.
//!
//! A [`Thread`] and a [`Process`] hold what others may look at. What only the thread itself uses is in
//! its [`Caller`], which lives on its kernel stack and needs no lock.

mod caller;
mod capabilities;
pub mod children;
mod credentials;
pub mod exec;
mod exit;
mod fs_context;
pub mod futex;
pub mod index;
mod limits;
pub mod reboot;
pub mod reclaim;
mod run;
pub mod signal;
pub mod spawn;
pub mod table;
mod thread;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub use caller::{Caller, Registered};
pub use capabilities::{CapabilitySets, FileCapabilities, Rules};
pub use credentials::{Credentials, Ids};
use escrow_hal::time;
use escrow_sync::{SpinLock, WaitQueue};
pub use fs_context::FsContext;
pub use limits::{Limit, Limits, Resource};
pub use thread::{Awaits, Name, Thread};

use crate::mm::AddressSpace;
use crate::process::signal::{Alarm, Signal, Signals, Timers};

pub type Pid = u32;

pub const INIT: Pid = 1;

pub struct Process {
    pub pid: Pid,
    /// The transaction that made it, or 0. An abort ends it, so what that one changes here needs no undo.
    pub born_in: u64,
    pub started: u64,
    pub limits: Limits,
    pub signals: Signals,
    pub alarm: SpinLock<Alarm>,
    pub timers: SpinLock<Timers>,
    pub settings: SpinLock<Settings>,
    /// Woken when a child has news, or a thread has left.
    pub family_events: WaitQueue,
    /// Another process may be using its address space.
    pub shares_memory: AtomicBool,
    pub has_executed: AtomicBool,
    /// The process that chose its exit signal, and that one's `exec_id` at the time.
    first_parent: (Pid, u64),

    // These change only under the table's lock.
    parent: AtomicU32,
    group: AtomicU32,
    session: AtomicU32,

    threads: SpinLock<Threads>,
    space: SpinLock<Option<Arc<AddressSpace>>>,
    /// An `ExitStatus` once every thread has been told to exit.
    exit_status: AtomicU32,
    /// CPU time of the children that it has waited for.
    children_nanos: AtomicU64,
}

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub parent_death_signal: Option<Signal>,
    /// What its first parent asked to be sent when it exits.
    pub exit_signal: Option<Signal>,
    /// How many times it has run `exec`.
    pub exec_id: u64,
    /// It has changed its user, so that user may not look inside it.
    pub is_sealed: bool,
    /// The session whose terminal it has given up, or 0.
    pub left_terminal_of: Pid,
}

struct Threads {
    live: Vec<Arc<Thread>>,
    /// It speaks for the process, even after it has exited.
    leader: Arc<Thread>,
    departed_nanos: u64,
}

/// As `wait` reports it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ExitStatus(pub u32);

const STILL_RUNNING: u32 = u32::MAX;

impl ExitStatus {
    pub fn exited(code: u32) -> Self {
        Self((code & 0xff) << 8)
    }

    pub fn killed(signal: Signal) -> Self {
        Self(signal.number())
    }
}

impl Process {
    fn new(
        leader: Arc<Thread>,
        parent: Option<(&Self, &spawn::Request)>,
        born_in: u64,
        space: Arc<AddressSpace>,
    ) -> Arc<Self> {
        let (pid, (parent, request)) = (leader.id(), parent.unzip());
        let theirs = parent.map(|parent| *parent.settings.lock()).unwrap_or_default();
        let (exit_signal, first_parent) = match parent.zip(request) {
            // The caller cannot choose a signal for a parent that it may have no right to signal.
            Some((sibling, request)) if request.sharing.contains(spawn::Sharing::PARENT) => {
                (theirs.exit_signal, sibling.first_parent)
            }
            Some((parent, request)) => (request.exit_signal, (parent.pid, theirs.exec_id)),
            None => (None, (0, 0)),
        };
        Arc::new(Self {
            pid,
            born_in,
            started: time::now(),
            limits: parent.map_or_else(Limits::initial, |parent| parent.limits.copy()),
            signals: parent.map_or_else(Signals::initial, |parent| parent.signals.for_child()),
            alarm: SpinLock::default(),
            timers: SpinLock::default(),
            settings: SpinLock::new(Settings { exit_signal, parent_death_signal: None, ..theirs }),
            family_events: WaitQueue::new(),
            shares_memory: AtomicBool::new(false),
            has_executed: AtomicBool::new(false),
            first_parent,
            parent: AtomicU32::new(parent.map_or(0, |parent| parent.pid)),
            group: AtomicU32::new(parent.map_or(pid, Self::group)),
            session: AtomicU32::new(parent.map_or(pid, Self::session)),
            threads: SpinLock::new(Threads { live: Vec::new(), leader, departed_nanos: 0 }),
            space: SpinLock::new(Some(space)),
            exit_status: AtomicU32::new(STILL_RUNNING),
            children_nanos: AtomicU64::new(0),
        })
    }

    pub fn parent(&self) -> Pid {
        self.parent.load(Relaxed)
    }

    /// Process 1 gets `SIGCHLD` for every child that it has adopted.
    fn exit_signal(&self) -> Option<Signal> {
        if self.parent() == self.first_parent.0 {
            self.settings.lock().exit_signal
        } else {
            Some(Signal::CHLD)
        }
    }

    pub fn group(&self) -> Pid {
        self.group.load(Relaxed)
    }

    pub fn session(&self) -> Pid {
        self.session.load(Relaxed)
    }

    pub fn leader(&self) -> Arc<Thread> {
        self.threads.lock().leader.clone()
    }

    pub fn threads(&self) -> Vec<Arc<Thread>> {
        self.threads.lock().live.clone()
    }

    /// `look` runs under the lock of the list.
    pub fn with_threads<T>(&self, look: impl FnOnce(&[Arc<Thread>]) -> T) -> T {
        look(&self.threads.lock().live)
    }

    pub fn thread_count(&self) -> usize {
        self.with_threads(<[_]>::len)
    }

    /// `None` once it has exited.
    pub fn space(&self) -> Option<Arc<AddressSpace>> {
        self.space.lock().clone()
    }

    pub fn cpu_nanos(&self) -> u64 {
        let threads = self.threads.lock();
        threads.departed_nanos + threads.live.iter().map(|thread| thread.runner.cpu_nanos()).sum::<u64>()
    }

    pub fn children_cpu_nanos(&self) -> u64 {
        self.children_nanos.load(Relaxed)
    }

    #[inline]
    pub fn exit_status(&self) -> Option<ExitStatus> {
        Some(self.exit_status.load(SeqCst)).filter(|&status| status != STILL_RUNNING).map(ExitStatus)
    }

    /// Has every thread exit. The first status given is the one that counts.
    pub fn terminate(&self, status: ExitStatus) {
        if self.exit_status.compare_exchange(STILL_RUNNING, status.0, SeqCst, SeqCst).is_ok() {
            self.interrupt_threads();
        }
    }

    pub fn interrupt_threads(&self) {
        self.with_threads(|threads| threads.iter().for_each(|thread| thread.runner.interrupt()));
    }

    pub fn is_member_of(&self, transaction: u64) -> bool {
        self.born_in == transaction
            || self.with_threads(|threads| threads.iter().any(|thread| thread.transaction() == transaction))
    }
}
