//! Processes and threads.
//!
//! A [`Thread`] and a [`Process`] hold what others may look at, and what a call can set there is versioned.
//! What only the thread itself uses is in its [`Caller`], which lives on its kernel stack and needs no lock.
//!
//! A parameter `tx` names the transaction whose version is meant, and `origin` the one that causes an event.

pub mod aio;
mod caller;
mod capabilities;
pub mod cgroup;
pub mod clock;
pub mod coredump;
pub mod cpu_timers;
pub mod credentials;
pub mod entry;
pub mod exec;
pub mod exit;
pub mod fork;
mod fs_context;
pub mod futex;
pub mod namespace;
mod personality;
pub mod pgrp;
pub mod pid_map;
pub mod priority;
pub mod ptrace;
pub mod reboot;
pub mod reclaim;
pub mod regset;
mod rlimit;
pub mod rseq;
pub mod seccomp;
pub mod sem_undo;
pub mod signal;
pub mod table;
mod thread;
mod traps;
pub mod wait;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

pub use caller::{Caller, Registered};
pub use capabilities::{CapabilitySets, FileCapabilities, SecureBits};
pub use credentials::{Credentials, Ids};
use escrow_hal::time;
use escrow_sync::{SpinLock, WaitQueue};
use escrow_txn::{Transaction, TxId, Var};
pub use fs_context::{FsContext, SharedFsContext};
pub use personality::Personality;
pub use rlimit::{Limits, NR_OPEN, Resource, Rlimit};
pub use thread::{Awaits, Comm, SyscallWork, Thread};

use self::cpu_timers::CpuTimers;
use self::fork::{CloneArgs, CloneFlags};
use self::namespace::pid::Numbers;
use self::namespace::{PidNamespace, PidView, Proxied};
use self::pgrp::Job;
use self::signal::{Signal, Signals, Timers};
use self::wait::Waited;
use crate::mm::AddressSpace;
use crate::sched::cputime::Usage;

pub type Pid = u32;

pub const INIT: Pid = 1;

pub struct Process {
    pub pid: Pid,
    /// Unless it is in the initial PID namespace.
    numbers: Option<Arc<Numbers>>,
    /// The transaction that forked it. An abort ends the process, so that transaction changes it in place.
    pub creator: Option<TxId>,
    pub started: u64,
    pub limits: Limits,
    pub signals: Signals,
    pub timers: Timers,
    cpu_timers: CpuTimers,
    pub attributes: Var<Attributes>,
    pub cgroup: cgroup::Member,
    job: Var<Job>,
    tracing: ptrace::Tracing,
    dumping: coredump::Dumping,
    waited: Waited,
    /// Woken when a child changes state, or a thread exits.
    pub wait_queue: WaitQueue,
    has_ended: AtomicBool,
    /// It has ended, and its exit signal is pending.
    has_told_parent: AtomicBool,
    aio: aio::Completions,
    /// Another process may be using its address space.
    pub shares_memory: AtomicBool,
    /// The process that chose its exit signal, and that one's `exec_id` at the time.
    first_parent: (Pid, u64),
    /// It changes only under the table's lock.
    parent: AtomicU32,

    threads: SpinLock<Threads>,
    space: SpinLock<Option<Arc<AddressSpace>>>,
    /// An `ExitStatus` once every thread has been told to exit.
    exit_status: AtomicU32,
    /// CPU time of the children that it has waited for. No abort takes CPU time back.
    children_usage: SpinLock<Usage>,
    /// What the first wait for its exit adds to its parent's `children_usage`.
    uncounted_usage: SpinLock<Usage>,
}

/// What `prctl` and `execve` set for a whole process.
#[derive(Clone, Copy)]
pub struct Attributes {
    /// Its own user may look inside it. A change of user clears this.
    pub is_dumpable: bool,
    pub core_filter: coredump::CoreFilter,
    pub parent_death_signal: Option<Signal>,
    /// It adopts the orphans among its descendants.
    pub is_subreaper: bool,
    pub personality: Personality,
    /// It has asked for no huge pages. No process gets any.
    pub refuses_huge_pages: bool,
    /// The nanoseconds by which it lets a timer be late. None is made late on purpose.
    pub timer_slack: u64,
    /// What it began with, and can go back to.
    pub default_timer_slack: u64,
    pub oom_score_adj: i16,
    /// To go below this takes a capability.
    pub oom_score_adj_min: i16,
    /// What its first parent asked to be sent when it exits.
    exit_signal: Option<Signal>,
    /// How many times it has run `execve`.
    exec_id: u64,
}

struct Threads {
    live: Vec<Arc<Thread>>,
    /// It speaks for the process, even after it has exited.
    leader: Arc<Thread>,
    exited: Usage,
}

/// As `wait` reports it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ExitStatus(pub u32);

const TIMER_SLACK: u64 = 50_000;
const STILL_RUNNING: u32 = u32::MAX;

impl ExitStatus {
    pub fn exited(code: u32) -> Self {
        Self((code & 0xff) << 8)
    }

    pub fn killed(signal: Signal) -> Self {
        Self(signal.number())
    }

    pub fn with_core(self) -> Self {
        Self(self.0 | 0x80)
    }
}

impl Process {
    /// Process 1, or a helper that the kernel starts.
    fn init(leader: Arc<Thread>, space: Arc<AddressSpace>) -> Self {
        let attributes = Attributes {
            is_dumpable: true,
            core_filter: coredump::CoreFilter::INITIAL,
            oom_score_adj: 0,
            oom_score_adj_min: 0,
            parent_death_signal: None,
            is_subreaper: false,
            personality: Personality::empty(),
            refuses_huge_pages: false,
            timer_slack: TIMER_SLACK,
            default_timer_slack: TIMER_SLACK,
            exit_signal: None,
            exec_id: 0,
        };
        let inherited =
            (Limits::initial(), Signals::initial(), attributes, Job::of_leader(leader.id(), None));
        Self::new(leader, space, None, inherited)
    }

    fn fork(
        &self,
        tx: Option<&Transaction>,
        args: &CloneArgs,
        leader: Arc<Thread>,
        space: Arc<AddressSpace>,
    ) -> Self {
        let own = self.attributes.glance(tx);
        // The caller cannot choose a signal for a parent that it may have no right to signal.
        let (parent, first_parent, exit_signal) = match args.flags.contains(CloneFlags::PARENT) {
            true => (self.parent(), self.first_parent, own.exit_signal),
            false => (self.pid, (self.pid, own.exec_id), args.exit_signal),
        };
        let inherited = (
            self.limits.fork(tx),
            self.signals.fork(tx, args.flags.contains(CloneFlags::CLEAR_SIGHAND)),
            Attributes {
                parent_death_signal: None,
                is_subreaper: false,
                default_timer_slack: own.timer_slack,
                exit_signal,
                exec_id: 0,
                ..own
            },
            self.job.glance(tx),
        );
        let child = Self::new(leader, space, tx.map(|tx| tx.id), inherited);
        Self { parent: AtomicU32::new(parent), first_parent, ..child }
    }

    fn new(
        leader: Arc<Thread>,
        space: Arc<AddressSpace>,
        creator: Option<TxId>,
        (limits, signals, attributes, job): (Limits, Signals, Attributes, Job),
    ) -> Self {
        let pid = leader.id();
        Self {
            pid,
            numbers: leader.numbers.clone(),
            creator,
            started: time::now(),
            limits,
            signals,
            timers: Timers::new(creator),
            cpu_timers: CpuTimers::default(),
            attributes: Var::new("process attributes", creator, attributes),
            cgroup: cgroup::Member::default(),
            job: Var::new("process group", creator, job),
            waited: Waited::new(pid, creator),
            wait_queue: WaitQueue::new(),
            has_ended: AtomicBool::new(false),
            has_told_parent: AtomicBool::new(false),
            aio: aio::Completions::new(),
            tracing: Default::default(),
            dumping: Default::default(),
            shares_memory: AtomicBool::new(false),
            first_parent: (0, 0),
            parent: AtomicU32::new(0),
            threads: SpinLock::new(Threads { live: Vec::new(), leader, exited: Usage::default() }),
            space: SpinLock::new(Some(space)),
            exit_status: AtomicU32::new(STILL_RUNNING),
            children_usage: SpinLock::default(),
            uncounted_usage: SpinLock::default(),
        }
    }

    pub fn pid_ns(&self) -> &Arc<PidNamespace> {
        self.numbers.as_ref().map_or_else(|| PidNamespace::initial(), |numbers| numbers.namespace())
    }

    /// The numbers that its program knows processes by.
    #[inline]
    pub fn pid_view(&self) -> PidView {
        self.numbers.as_ref().map(|numbers| numbers.namespace().view()).unwrap_or_default()
    }

    /// Whether it is process 1 of its namespace.
    #[inline]
    pub fn is_init(&self) -> bool {
        self.numbers.as_ref().map_or(self.pid, |numbers| numbers.own()) == INIT
    }

    pub fn parent(&self) -> Pid {
        self.parent.load(Relaxed)
    }

    /// A reaper gets `SIGCHLD` for every child that it has adopted.
    fn exit_signal(&self, tx: Option<&Transaction>) -> Option<Signal> {
        let is_adopted = self.parent() != self.first_parent.0;
        if is_adopted { Some(Signal::CHLD) } else { self.attributes.peek(tx, |own| own.exit_signal) }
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
        threads.exited.nanos() + threads.live.iter().map(|thread| thread.runner.cpu_nanos()).sum::<u64>()
    }

    pub fn usage(&self) -> Usage {
        let threads = self.threads.lock();
        threads.exited + threads.live.iter().map(|thread| thread.runner.usage()).sum()
    }

    pub fn children_usage(&self) -> Usage {
        *self.children_usage.lock()
    }

    #[inline]
    pub fn exit_status(&self) -> Option<ExitStatus> {
        Some(self.exit_status.load(SeqCst)).filter(|&status| status != STILL_RUNNING).map(ExitStatus)
    }

    /// Whether it has become a zombie.
    pub fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    /// Has every thread exit. The first status given is the one that counts.
    pub fn terminate(&self, status: ExitStatus) {
        // `SIGKILL` also frees a thread that a tracer holds at its exit.
        let is_killed =
            status == ExitStatus::killed(Signal::KILL) && !self.tracing.is_killed.swap(true, SeqCst);
        if self.exit_status.compare_exchange(STILL_RUNNING, status.0, SeqCst, SeqCst).is_ok() || is_killed {
            self.interrupt_threads();
        }
    }

    pub fn interrupt_threads(&self) {
        self.with_threads(|threads| threads.iter().for_each(|thread| thread.runner.interrupt()));
    }

    pub fn is_created_in(&self, tx: &Transaction) -> bool {
        self.creator.is_some_and(|creator| tx.owns(creator))
    }

    pub fn is_member_of(&self, tx: &Transaction) -> bool {
        self.is_created_in(tx)
            || self.with_threads(|threads| threads.iter().any(|thread| thread.is_member_of(tx)))
    }

    /// The transaction of the first of its threads that is in one.
    fn transaction(&self) -> Option<Arc<Transaction>> {
        self.with_threads(|threads| threads.iter().find_map(|thread| thread.transaction()))
    }
}
