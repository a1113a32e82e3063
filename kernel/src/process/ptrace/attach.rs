//! Making and ending the bond between a thread and its tracer.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{SpinLock, WaitQueue};

use super::access::with_access;
use super::{Options, Phase, State, Tracee};
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::signal::{SigInfo, Signal};
use crate::process::table::Task;
use crate::process::{Caller, Credentials, ExitStatus, Process, SyscallWork, Thread};

/// A bond can be all that keeps an exited thread and its process.
const BYTES: usize = size_of::<Tracee>() + size_of::<Thread>() + size_of::<Process>() + (4 << 10);
/// An attach waits this long for a stopped thread to become the tracer's, in case it is stuck in the kernel.
const HANDOVER_NANOS: u64 = 1_000_000_000;

/// What a new bond takes from the call that asks for it, or from the parent's.
pub(super) struct Terms {
    pub tracer: Arc<Process>,
    pub credentials: Arc<Credentials>,
    pub is_seized: bool,
    pub options: Options,
    pub charge: Charge,
}

pub(super) fn charge(caller: &Caller) -> Result<Charge> {
    caller.charge(BYTES, Errno::ENOMEM)
}

impl Terms {
    /// `EPERM` if the thread has a tracer already, or either side has exited.
    pub fn bind(self, caller: &Caller, (process, thread): Task) -> Result<Arc<Tracee>> {
        let Self { tracer, credentials, is_seized, options, charge } = self;
        let made_in = caller.thread.transaction().filter(|tx| process.is_created_in(tx));
        // A stop that is under way is news to this tracer.
        let job_changes = process.signals.job_changes().wrapping_sub(process.signals.is_stopped().into());
        let state = SpinLock::new(State { options, job_changes, ..State::default() });
        let resumed = WaitQueue::new();
        let new = Arc::new(Tracee {
            process,
            thread,
            tracer,
            credentials,
            is_seized,
            made_in,
            state,
            resumed,
            _charge: charge,
        });
        new.tracer.tracing.has_traced.store(true, SeqCst);
        let (mut tracees, mut slot) = (new.tracer.tracing.tracees.lock(), new.thread.tracee.lock());
        if slot.is_some() {
            return Err(Errno::EPERM);
        }
        // Each side's exit looks for bonds after it has said that it exits.
        new.thread.set_work(SyscallWork::PTRACE, true);
        let is_exiting = new.thread.killed.load(SeqCst) || new.process.exit_status().is_some();
        if is_exiting || new.tracer.exit_status().is_some() || new.is_void() {
            new.thread.set_work(SyscallWork::PTRACE, false);
            return Err(Errno::EPERM);
        }
        *slot = Some(new.clone());
        tracees.push(new.clone());
        drop((tracees, slot));
        Ok(new)
    }
}

/// `PTRACE_ATTACH`, or with `options` `PTRACE_SEIZE`.
pub fn attach(caller: &Caller, (process, thread): Task, options: Option<Options>) -> Result<()> {
    if process.pid == caller.process.pid {
        return Err(Errno::EPERM);
    }
    super::wait::forget_finished(&caller.process);
    let terms = Terms {
        tracer: caller.process.clone(),
        credentials: caller.credentials.clone(),
        is_seized: options.is_some(),
        options: options.unwrap_or_default(),
        charge: charge(caller)?,
    };
    let bind = || terms.bind(caller, (process.clone(), thread.clone()));
    let new = with_access(caller, (&process, &thread), |ids| ids.real, bind)?;
    if !new.is_seized {
        new.send(SigInfo::from_kernel(Signal::STOP));
    }
    if process.signals.is_stopped() {
        thread.runner.interrupt();
        let is_done = || (thread.is_stopped_by_tracer() || !process.signals.is_stopped()).then_some(());
        let _ = caller.wait(&caller.process.wait_queue, Some(caller.deadline_after(HANDOVER_NANOS)), is_done);
    }
    Ok(())
}

/// `PTRACE_TRACEME`
pub fn trace_me(caller: &Caller, parent: Arc<Process>) -> Result<()> {
    let own = &caller.credentials;
    let outranks = |theirs: &Credentials| {
        theirs.has_in(&own.user_ns, Capabilities::SYS_PTRACE)
            || theirs.user_ns.is(&own.user_ns)
                && theirs.capabilities.permitted.contains(own.capabilities.permitted)
    };
    if !parent.leader().permits(caller.tx(), outranks) {
        return Err(Errno::EPERM);
    }
    super::wait::forget_finished(&parent);
    let credentials = caller.credentials.clone();
    let terms = Terms {
        tracer: parent,
        credentials,
        is_seized: false,
        options: Options::empty(),
        charge: charge(caller)?,
    };
    terms.bind(caller, (caller.process.clone(), caller.thread.clone())).map(drop)
}

impl Tracee {
    /// Sends the thread a signal. If it was created in a transaction, it takes that inside.
    pub(super) fn send(&self, info: SigInfo) {
        // Nobody can be told of a full queue.
        let _ = self.process.send(info, Some(self.thread.clone()), self.open_transaction());
    }

    /// If it is stopped, it goes on and takes `signal`.
    pub fn detach(self: &Arc<Self>, signal: Option<Signal>) {
        self.tracer.tracing.with_tracees(|all| all.retain(|other| !Arc::ptr_eq(other, self)));
        self.unbind();
        let mut state = self.state.lock();
        (state.is_detached, state.resume, state.debug_registers) =
            (true, Default::default(), Default::default());
        if let Some(stop) = state.stop.as_mut().filter(|stop| !matches!(stop.phase, Phase::Released(_))) {
            stop.phase = Phase::Released(signal);
        }
        drop(state);
        // It may have to stop with its process now.
        self.thread.runner.interrupt();
    }

    /// The thread's half of the bond.
    pub(super) fn unbind(self: &Arc<Self>) {
        let mut slot = self.thread.tracee.lock();
        if slot.take_if(|own| Arc::ptr_eq(own, self)).is_some() {
            self.thread.set_work(SyscallWork::PTRACE, false);
        }
    }
}

/// The tracer has exited.
pub(super) fn release_tracees(tracer: &Process) {
    for tracee in tracer.tracing.with_tracees(core::mem::take).unwrap_or_default() {
        let state = tracee.state.lock();
        // A signal that the tracer never heard of is still delivered.
        let is_unheard = state.report.as_ref().is_some_and(|report| !report.is_taken());
        let held = state.stop.as_ref().filter(|stop| is_unheard && stop.cause == super::Cause::Signal);
        let (signal, kills) =
            (held.and_then(|stop| Some(stop.info?.signal)), state.options.contains(Options::EXITKILL));
        drop(state);
        if kills && tracee.thread.is_traced() {
            tracee.process.terminate(ExitStatus::killed(Signal::KILL));
        }
        tracee.detach(signal);
        escrow_sync::cond_resched();
    }
}
