//! `ptrace`: one process watching and steering another's threads.
//!
//! A tracee stops itself. It leaves a copy of its registers for the tracer to read and change, and takes that
//! back when it goes on. So no thread ever touches another's live state.
//!
//! A tracer sees a member of a transaction only if it is a member too, and the tracee's process was created
//! inside, so that an abort ends all that it did. From any other tracer the tracee is *hidden*: it makes no
//! stops, and its children are not traced, until it has left the transaction.

mod access;
mod attach;
mod events;
mod requests;
mod stop;
mod wait;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

pub use access::{Execing, memory_of, with_access};
pub use attach::{attach, trace_me};
use escrow_hal::user::{DebugRegisters, DebugStatus};
use escrow_sync::{SpinLock, WaitQueue};
use escrow_txn::Transaction;
pub use events::*;
pub use requests::{Stopped, find};
pub use stop::{Stepping, attend, has_passed_group_stop, must_trap, prepare_to_run};
pub(super) use wait::{hides_from_parent, take_report};

use super::regset::ThreadState;
use super::signal::{SigInfo, Signal};
use super::{Caller, Credentials, ExitStatus, Pid, Process, SyscallWork, Thread};
use crate::mm::quota::Charge;

bitflags::bitflags! {
    /// `PTRACE_O_*`. The bits between these each ask for the [`Event`] of their number.
    #[derive(Clone, Copy, Default)]
    pub struct Options: u64 {
        const TRACESYSGOOD = 1;
        const EVENTS = 0xfe;
        const EXITKILL = 1 << 20;
    }
}

/// `PTRACE_EVENT_*`
#[derive(Clone, Copy, PartialEq, Eq)]
enum Event {
    Fork = 1,
    Vfork,
    Clone,
    Exec,
    VforkDone,
    Exit,
    Seccomp,
    Stop = 128,
}

/// How the tracer last let it go on.
#[derive(Clone, Copy, Default)]
pub struct Resume {
    pub stops_at_calls: bool,
    /// It stops before each call, and does not make it.
    pub skips_calls: bool,
    pub steps: bool,
}

/// A process's part in tracing.
#[derive(Default)]
pub struct Tracing {
    tracees: SpinLock<Vec<Arc<Tracee>>>,
    /// It stays set.
    has_traced: AtomicBool,
    /// Its credentials and its memory may belong to different programs. Attaching takes this lock.
    is_execing: SpinLock<bool>,
    /// `SIGKILL` has come, perhaps while it was already exiting.
    pub(super) is_killed: AtomicBool,
}

/// The bond between a thread and its tracer. It outlasts the thread until the tracer has heard of the exit.
pub struct Tracee {
    pub process: Arc<Process>,
    pub thread: Arc<Thread>,
    tracer: Arc<Process>,
    /// The tracer's when it attached. They decide whether a set-id program gets its rights.
    credentials: Arc<Credentials>,
    is_seized: bool,
    /// The transaction that the thread was created in, if the bond was too.
    made_in: Option<Arc<Transaction>>,
    state: SpinLock<State>,
    resumed: WaitQueue,
    _charge: Charge,
}

#[derive(Default)]
struct State {
    options: Options,
    resume: Resume,
    /// It is there from when the thread stops until it runs again.
    stop: Option<Box<Stop>>,
    report: Option<wait::Report>,
    is_detached: bool,
    /// `PTRACE_INTERRUPT`, or the birth of a seized thread, has yet to stop it.
    is_interrupted: bool,
    /// The last of the process's stops and continuations that it has told of.
    job_changes: u32,
    /// The call whose end the tracer has yet to see.
    call: Option<u64>,
    /// What it gave to `exit`.
    exit_status: Option<ExitStatus>,
    debug_registers: DebugRegisters,
    debug_status: DebugStatus,
}

struct Stop {
    cause: Cause,
    state: ThreadState,
    is_changed: bool,
    /// A plain stop of the whole process has none.
    info: Option<SigInfo>,
    message: u64,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Signal,
    GroupStop,
    /// A step has led into a signal's handler.
    Handler,
    CallEntry,
    CallExit,
    Event(Event),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Held,
    /// After `PTRACE_LISTEN`.
    Listening,
    /// With the signal that it is to take.
    Released(Option<Signal>),
}

impl Options {
    fn asks_for(self, event: Event) -> bool {
        self.bits() & 1 << event as u32 != 0
    }
}

impl Thread {
    #[inline]
    pub fn is_traced(&self) -> bool {
        self.has_work(SyscallWork::PTRACE)
    }

    #[inline]
    fn tracee(&self) -> Option<Arc<Tracee>> {
        if self.is_traced() { self.tracee.lock().clone() } else { None }
    }

    pub fn tracer(&self) -> Option<Pid> {
        self.tracee().map(|own| own.tracer.pid)
    }

    pub fn is_stopped_by_tracer(&self) -> bool {
        self.tracee().is_some_and(|own| {
            own.state.lock().stop.as_ref().is_some_and(|stop| !matches!(stop.phase, Phase::Released(_)))
        })
    }
}

impl Tracing {
    /// `look` runs under the lock of the list.
    #[inline]
    fn with_tracees<T>(&self, look: impl FnOnce(&mut Vec<Arc<Tracee>>) -> T) -> Option<T> {
        self.has_traced.load(SeqCst).then(|| look(&mut self.tracees.lock()))
    }
}

/// The caller's bond, unless it has none or is hidden.
#[inline]
fn watched(caller: &Caller) -> Option<Arc<Tracee>> {
    caller.thread.tracee().filter(|own| {
        let is_inside = |tx| caller.process.is_created_in(tx) && own.tracer.is_member_of(tx);
        caller.membership.is_none() || caller.tx().is_some_and(is_inside)
    })
}

#[inline]
pub fn is_watched(caller: &Caller) -> bool {
    watched(caller).is_some()
}

/// Whether a party in `viewer` must not see what `tx` has done.
fn is_foreign(tx: &Transaction, viewer: Option<&Transaction>) -> bool {
    !tx.has_committed() && !viewer.is_some_and(|viewer| viewer.owns(tx.id))
}
