//! Telling a tracer of stops and exits, through `SIGCHLD` and `wait`.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::SpinGuard;
use escrow_txn::Transaction;
use linux_raw_sys::general as linux;

use super::{State, Tracee, is_foreign};
use crate::Result;
use crate::process::signal::{SigInfo, Signal};
use crate::process::wait::{WaitId, WaitStatus};
use crate::process::{Caller, Credentials, ExitStatus, Pid, Process};

pub(super) struct Report {
    /// As `wait4` gives it.
    status: u32,
    taken: Taken,
}

enum Taken {
    No,
    /// An abort puts it back.
    Inside(Arc<Transaction>),
    Yes,
}

const STOPPED: u32 = 0x7f;

impl Report {
    pub fn is_taken(&self) -> bool {
        match &self.taken {
            Taken::No => false,
            Taken::Inside(tx) => !tx.is_aborted(),
            Taken::Yes => true,
        }
    }

    fn is_exit(&self) -> bool {
        self.status & 0xff != STOPPED
    }
}

impl Tracee {
    /// The transaction that it was made in, until that commits.
    pub(super) fn open_transaction(&self) -> Option<&Transaction> {
        self.made_in.as_deref().filter(|tx| !tx.has_committed())
    }

    /// An abort has undone it.
    pub(super) fn is_void(&self) -> bool {
        self.made_in.as_ref().is_some_and(|tx| tx.is_aborted())
    }

    pub(super) fn is_visible_in(&self, viewer: Option<&Transaction>) -> bool {
        self.made_in.as_ref().is_none_or(|tx| !is_foreign(tx, viewer))
    }

    /// As the tracee knows the ids.
    pub(super) fn signal_from(
        &self,
        id: Pid,
        credentials: &Credentials,
        signal: Signal,
        code: u32,
    ) -> SigInfo {
        SigInfo::from_process(signal, code as i32, id, credentials.user.real)
            .as_seen_by(&self.process, self.open_transaction())
    }

    pub(super) fn report_stop(&self, state: SpinGuard<'_, State>, status: u32) {
        self.report(state, status << 8 | STOPPED);
    }

    pub(super) fn report_exit(self: &Arc<Self>, status: ExitStatus) {
        self.unbind();
        self.report(self.state.lock(), status.0);
        if self.is_void() {
            self.detach(None);
        }
    }

    fn report(&self, mut state: SpinGuard<'_, State>, status: u32) {
        let is_exit = state.report.insert(Report { status, taken: Taken::No }).is_exit();
        drop(state);
        let origin = self.open_transaction();
        let is_wanted = is_exit || !self.tracer.signals.action(origin, Signal::CHLD).has(linux::SA_NOCLDSTOP);
        let status = WaitStatus::Traced { thread: self.thread.id(), status };
        status.tell(&self.tracer, &self.process, is_wanted.then_some(Signal::CHLD), origin);
    }

    /// Whether it has exited, and no abort can make that news again.
    fn is_finished(&self) -> bool {
        let is_final = |report: &Report| match &report.taken {
            Taken::No => false,
            Taken::Inside(tx) => tx.has_committed(),
            Taken::Yes => true,
        };
        self.state
            .lock()
            .report
            .as_ref()
            .is_some_and(|report| report.is_exit() && (self.is_void() || is_final(report)))
    }
}

pub(super) fn forget_finished(tracer: &Process) {
    let _dropped_unlocked: Option<Vec<_>> =
        tracer.tracing.with_tracees(|all| all.extract_if(.., |each| each.is_finished()).collect());
}

/// A parent that traces its child hears of that one's stops only as a tracer.
pub fn hides_from_parent(child: &Process, status: WaitStatus) -> bool {
    matches!(status, WaitStatus::Stopped(_)) && child.leader().tracer() == Some(child.parent())
}

/// As [`wait`](crate::process::wait::wait), but it never sleeps. `ECHILD` if `which` names no tracee.
#[inline]
pub fn take_report(
    caller: &Caller,
    which: WaitId,
    options: u32,
) -> Result<Option<(Arc<Process>, WaitStatus)>> {
    let tx = caller.tx();
    forget_finished(&caller.process);
    let look = |all: &mut Vec<Arc<Tracee>>| {
        let mut outcome = Err(Errno::ECHILD);
        // A leader is bound first, and must be the last whose exit is told of.
        for each in all.iter().rev() {
            let is_named = match which {
                WaitId::Any => true,
                WaitId::Process(id) => each.thread.id() == id,
                WaitId::Group(group) => each.process.group(tx) == group,
            };
            if !is_named || !each.is_visible_in(tx) || each.is_void() {
                continue;
            }
            match &mut each.state.lock().report {
                Some(report) if report.is_exit() && (report.is_taken() || options & linux::WEXITED == 0) => {}
                Some(report) if !report.is_taken() => {
                    if options & linux::WNOWAIT == 0 {
                        let undoer =
                            caller.thread.transaction().filter(|_| each.open_transaction().is_none());
                        report.taken = undoer.map_or(Taken::Yes, Taken::Inside);
                    }
                    let status = WaitStatus::Traced { thread: each.thread.id(), status: report.status };
                    return Ok(Some((each.process.clone(), status)));
                }
                _ => outcome = Ok(None),
            }
        }
        outcome
    };
    caller.process.tracing.with_tracees(look).unwrap_or(Err(Errno::ECHILD))
}
