//! Waiting for a child to exit, stop or continue.
//!
//! A child's state changes at once for everybody. What its parent has waited for is versioned, so a zombie
//! that a transaction reaps stays for others until the commit.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_txn::{Observer, Transaction, TxId, Var};
use linux_raw_sys::general as linux;

use super::signal::{ERESTARTSYS, SigInfo, Signal};
use super::table::{Entry, TABLE};
use super::{Awaits, Caller, ExitStatus, Pid, Process, ptrace};
use crate::{Result, system};

#[derive(Clone, Copy)]
pub enum WaitStatus {
    Exited(ExitStatus),
    Stopped(Signal),
    Continued,
    /// A stop or an exit of one thread, for its tracer, as `wait4` gives it.
    Traced {
        thread: Pid,
        status: u32,
    },
}

/// Which children a wait is for.
#[derive(Clone, Copy)]
pub enum WaitId {
    Any,
    Process(Pid),
    Group(Pid),
}

/// A change of state, and its number among those of the process.
#[derive(Clone, Copy)]
pub(super) struct Event {
    pub status: WaitStatus,
    number: u64,
}

/// The number of an exit, which is later than any other event.
const EXIT: u64 = u64::MAX;

/// The number of the last event that the parent has waited for.
pub(super) struct Waited(Var<u64, Reaper>);

struct Reaper(Pid);

impl Observer<Var<u64, Self>> for Reaper {
    fn changed(&self, waited: &Var<u64, Self>) {
        if waited.glance(None) == EXIT {
            let _dropped_unlocked = TABLE.lock().remove(self.0);
        }
    }
}

impl Waited {
    pub fn new(pid: Pid, creator: Option<TxId>) -> Self {
        Self(Var::observed("exit status", creator, 0, Reaper(pid)))
    }
}

impl Process {
    /// Whether it is gone for `tx`, though still in the table.
    pub fn is_reaped(&self, tx: Option<&Transaction>) -> bool {
        self.exit_status().is_some() && self.waited.0.glance(tx) == EXIT
    }
}

impl Event {
    pub fn after(last: Option<Self>, status: WaitStatus) -> Self {
        let number = if matches!(status, WaitStatus::Exited(_)) {
            EXIT
        } else {
            last.map_or(0, |last| last.number) + 1
        };
        Self { status, number }
    }
}

impl WaitStatus {
    /// As `wait4` gives it.
    pub fn encode(self) -> u32 {
        match self {
            Self::Exited(status) => status.0,
            Self::Stopped(signal) => signal.number() << 8 | 0x7f,
            Self::Continued => 0xffff,
            Self::Traced { status, .. } => status,
        }
    }

    /// The id that goes with it.
    pub fn id(self, child: &Process) -> Pid {
        if let Self::Traced { thread, .. } = self { thread } else { child.pid }
    }

    pub fn info(self, signal: Signal, child: &Process, tx: Option<&Transaction>) -> SigInfo {
        let (code, status) = match (self, self.encode()) {
            (Self::Stopped(signal), _) => (linux::CLD_STOPPED, signal.number()),
            (Self::Continued, _) => (linux::CLD_CONTINUED, linux::SIGCONT),
            (_, status) if status & 0x7f == 0 => (linux::CLD_EXITED, status >> 8),
            (_, status) if status & 0x7f == 0x7f => (linux::CLD_TRAPPED, status >> 8),
            (_, status) if status & 0x80 != 0 => (linux::CLD_DUMPED, status & 0x7f),
            (_, signal) => (linux::CLD_KILLED, signal),
        };
        SigInfo::from_process(signal, code as i32, self.id(child), child.leader().credentials(tx).user.real)
            .with_value(status.into())
    }

    /// The option of `waitid` that asks for it.
    fn option(self) -> u32 {
        match self {
            Self::Exited(_) => linux::WEXITED,
            Self::Stopped(_) | Self::Traced { .. } => linux::WSTOPPED,
            Self::Continued => linux::WCONTINUED,
        }
    }

    pub(super) fn tell(
        self,
        parent: &Arc<Process>,
        child: &Process,
        signal: Option<Signal>,
        origin: Option<&Transaction>,
    ) {
        if let Some(signal) = signal {
            parent.notify(self.info(signal, child, origin), origin);
        }
        parent.wait_queue.wake_all();
    }
}

/// Tells the parent that `child` has stopped or continued.
pub(super) fn notify_parent(child: &Process, status: WaitStatus, origin: Option<&Transaction>) {
    let mut table = TABLE.lock();
    let Some(entry) = table.processes.get_mut(&child.pid).filter(|entry| !entry.is_zombie()) else { return };
    entry.event = Some(Event::after(entry.event, status));
    let Some(parent) = table.processes.get(&child.parent()).map(|parent| parent.process.clone()) else {
        return;
    };
    drop(table);
    let is_wanted = !parent.signals.action(origin, Signal::CHLD).has(linux::SA_NOCLDSTOP);
    status.tell(&parent, child, is_wanted.then_some(Signal::CHLD), origin);
}

/// `options` are those of `waitid`. `None` if no child has changed state and the caller will not wait.
pub fn wait(caller: &Caller, which: WaitId, options: u32) -> Result<Option<(Arc<Process>, WaitStatus)>> {
    loop {
        let look = || match find_any_event(caller, which, options) {
            Ok(None) if options & linux::WNOHANG == 0 => None,
            outcome => Some(outcome),
        };
        let awaiting = caller.awaiting(Awaits::Children);
        let found = caller.wait(&caller.process.wait_queue, None, look).map_err(|_| ERESTARTSYS)??;
        drop(awaiting);
        let Some((child, event)) = found else { return Ok(None) };
        if matches!(event.status, WaitStatus::Exited(_)) && child.has_ended() {
            // As on Linux, whoever has waited for a child finds its exit signal pending.
            child.wait_queue.wait(|| child.has_told_parent.load(SeqCst).then_some(()));
        }
        if options & linux::WNOWAIT != 0
            || matches!(event.status, WaitStatus::Traced { .. })
            || consume(caller, &child, event)?
        {
            return Ok(Some((child, event.status)));
        }
    }
}

/// A tracee's report is taken at once. It comes before a child's event, but is looked for second, so that the exit of
/// a process never overtakes those of its threads.
#[inline]
fn find_any_event(caller: &Caller, which: WaitId, options: u32) -> Result<Option<(Arc<Process>, Event)>> {
    let of_child = find_event(caller.process.pid, caller.tx(), which, options);
    match ptrace::take_report(caller, which, options) {
        Ok(Some((process, status))) => Ok(Some((process, Event { status, number: 0 }))),
        Ok(None) => of_child.or(Ok(None)),
        Err(_) => of_child,
    }
}

fn find_event(
    parent: Pid,
    tx: Option<&Transaction>,
    which: WaitId,
    options: u32,
) -> Result<Option<(Arc<Process>, Event)>> {
    let is_wanted = |Entry { process: child, .. }: &&Entry| {
        let is_named = match which {
            WaitId::Any => true,
            WaitId::Process(pid) => child.pid == pid,
            WaitId::Group(group) => child.group(tx) == group,
        };
        let is_clone = || child.exit_signal(tx) != Some(Signal::CHLD);
        is_named
            && !child.is_reaped(tx)
            && (options & linux::__WALL != 0 || is_clone() == (options & linux::__WCLONE != 0))
    };
    let table = TABLE.lock();
    let own = table.processes.get(&parent).ok_or(Errno::ECHILD)?;
    let children = || own.children.iter().filter_map(|pid| table.processes.get(pid));
    let new_event = |child: &Entry| {
        child.event.filter(|event| {
            options & event.status.option() != 0
                && event.number > child.process.waited.0.glance(tx)
                && !ptrace::hides_from_parent(&child.process, event.status)
        })
    };
    let found =
        children().filter_map(|child| Some((child, new_event(child)?))).find(|(child, _)| is_wanted(child));
    match found {
        Some((child, event)) => Ok(Some((child.process.clone(), event))),
        None => children().find(is_wanted).map(|_| None).ok_or(Errno::ECHILD),
    }
}

/// False if another thread has waited for it first.
fn consume(caller: &Caller, child: &Process, event: Event) -> Result<bool> {
    let outcome = child.waited.0.update(system::domain(), caller.actor(), |waited| {
        if core::mem::replace(waited, event.number) < event.number { Ok(()) } else { Err(Errno::ECHILD) }
    });
    match outcome {
        Ok(()) if event.number == EXIT => {
            let uncounted = core::mem::take(&mut *child.uncounted_usage.lock());
            let mut children = caller.process.children_usage.lock();
            *children = *children + uncounted;
            Ok(true)
        }
        Err(Errno::ECHILD) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
