//! The places in a thread's life where its tracer hears from it. Each costs an untraced thread one branch.

use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Capabilities;
use escrow_hal::task;
use escrow_hal::user::{DebugRegisters, DebugStatus};
use linux_raw_sys::general as linux;

use super::attach::{Terms, charge, release_tracees};
use super::stop::end_step;
use super::{Cause, Event, Tracee, must_trap, watched};
use crate::Result;
use crate::process::fork::{CloneArgs, CloneFlags};
use crate::process::signal::{self, SigInfo, Signal};
use crate::process::table::Task;
use crate::process::{Caller, ExitStatus, Pid, Process, Thread};

const RESUME_FLAG: u64 = 1 << 16;

// The messages of the stops at a call.
const AT_ENTRY: u64 = 1;
const AT_EXIT: u64 = 2;

impl Tracee {
    fn event(&self, caller: &mut Caller, event: Event, message: u64) -> bool {
        let is_wanted = self.state.lock().options.asks_for(event);
        if is_wanted {
            self.trap(caller, Cause::Event(event), message);
        }
        is_wanted
    }

    /// What the tracer knows `id` as.
    fn number(&self, id: Pid) -> u64 {
        self.tracer.pid_view().number(id).into()
    }

    /// Whether the call that it stopped before is still to be made.
    fn goes_ahead(&self, caller: &Caller) -> bool {
        self.state.lock().call.is_some_and(|call| call as i32 != -1) && !caller.is_dying()
    }
}

/// Whether the call in the registers may go ahead. If not, they hold its result.
pub fn syscall_enter(caller: &mut Caller) -> bool {
    end_step(caller);
    let Some(own) = watched(caller) else { return true };
    let mut state = own.state.lock();
    let resume = state.resume;
    state.call = Some(caller.registers.rax);
    drop(state);
    if !resume.stops_at_calls && !resume.skips_calls {
        return true;
    }
    own.trap(caller, Cause::CallEntry, AT_ENTRY);
    !resume.skips_calls && own.goes_ahead(caller)
}

pub fn syscall_exit(caller: &mut Caller) {
    let Some(own) = watched(caller) else { return };
    let (resume, is_in_call) = {
        let state = own.state.lock();
        (state.resume, state.call.is_some() && !caller.is_dying())
    };
    if is_in_call && resume.stops_at_calls {
        own.trap(caller, Cause::CallExit, AT_EXIT);
    } else if is_in_call && resume.steps && !resume.skips_calls {
        signal::force(caller, SigInfo::fault(Signal::TRAP, linux::TRAP_BRKPT, caller.registers.rip));
    }
    if !caller.is_dying() {
        own.state.lock().call = None;
    }
    if resume.steps || must_trap(caller) {
        caller.thread.runner.set_attention(true);
    }
}

/// `SECCOMP_RET_TRACE`. As [`syscall_enter`], or `None` if no tracer has asked for it.
pub fn seccomp_event(caller: &mut Caller, data: u32) -> Option<bool> {
    let own = watched(caller)?;
    own.event(caller, Event::Seccomp, data.into()).then(|| own.goes_ahead(caller))
}

/// Gives the signal that the caller is to act on in place of `info`.
#[inline]
pub fn intercept(caller: &mut Caller, info: SigInfo) -> Option<SigInfo> {
    match watched(caller) {
        Some(own) => own.stop(caller, Cause::Signal, info, 0).filter(|_| !caller.is_dying()),
        None => Some(info),
    }
}

/// A step ends at the first instruction of a signal's handler.
#[inline]
pub fn entered_handler(caller: &mut Caller) {
    if let Some(own) = watched(caller).filter(|own| own.state.lock().resume.steps) {
        own.trap(caller, Cause::Handler, 0);
    }
}

/// False if a debug exception was for a tracer that has gone, or that the caller is hidden from.
pub fn debug_trap(caller: &mut Caller, status: DebugStatus) -> bool {
    let is_tracers = end_step(caller) || status.is_breakpoint() && !status.is_single_step();
    // A breakpoint on an instruction comes before it, and would come again.
    if status.is_breakpoint() && task::debug_registers().breaks_at(caller.registers.rip) {
        caller.registers.rflags |= RESUME_FLAG;
    }
    if !caller.thread.is_traced() {
        task::set_debug_registers(DebugRegisters::default());
    }
    watched(caller).map(|own| own.state.lock().debug_status = status).is_some() || !is_tracers
}

/// The bond that a child is to be born with, and the event that tells of it.
pub struct Inherited(Option<Terms>, Option<Event>);

#[inline]
pub fn for_child(caller: &Caller, args: &CloneArgs) -> Result<Option<Inherited>> {
    let Some(own) = watched(caller) else { return Ok(None) };
    let event = match () {
        _ if args.flags.contains(CloneFlags::VFORK) => Event::Vfork,
        _ if args.exit_signal == Some(Signal::CHLD) => Event::Fork,
        _ => Event::Clone,
    };
    let options = own.state.lock().options;
    let event =
        Some(event).filter(|&event| options.asks_for(event) && !args.flags.contains(CloneFlags::UNTRACED));
    if event.is_none() && !args.flags.contains(CloneFlags::PTRACE) {
        return Ok(None);
    }
    let (tracer, credentials) = (own.tracer.clone(), own.credentials.clone());
    Ok(Some(Inherited(
        Some(Terms { tracer, credentials, is_seized: own.is_seized, options, charge: charge(caller)? }),
        event,
    )))
}

impl Inherited {
    /// The child has yet to start.
    pub fn attach(&mut self, caller: &Caller, child: Task) {
        match self.0.take().map(|terms| terms.bind(caller, child)) {
            Some(Ok(new)) if new.is_seized => new.state.lock().is_interrupted = true,
            Some(Ok(new)) => new.send(SigInfo::from_process(Signal::STOP, linux::SI_USER as i32, 0, 0)),
            _ => {}
        }
    }

    pub fn announce(self, caller: &mut Caller, child: Pid) {
        if let Some((own, event)) = watched(caller).zip(self.1) {
            own.event(caller, event, own.number(child));
        }
    }
}

pub fn vfork_done(caller: &mut Caller, child: Pid) {
    if let Some(own) = watched(caller) {
        own.event(caller, Event::VforkDone, own.number(child));
    }
}

/// Whether a set-id program may have its rights, as far as a tracer goes.
#[inline]
pub fn allows_new_rights(caller: &Caller) -> bool {
    caller
        .thread
        .tracee()
        .is_none_or(|own| own.credentials.has_in(&caller.credentials.user_ns, Capabilities::SYS_PTRACE))
}

/// The caller is about to run a new program, under its process's id. Gives the id that its tracer knew it by.
#[inline]
pub fn before_exec(caller: &Caller) -> u64 {
    if caller.thread.id() != caller.process.pid
        && let Some(leader) = caller.process.leader().tracee()
    {
        leader.detach(None);
    }
    let Some(own) = caller.thread.tracee() else { return 0 };
    own.forget_breakpoints();
    task::set_debug_registers(DebugRegisters::default());
    own.number(caller.thread.id())
}

#[inline]
pub fn after_exec(caller: &mut Caller, former_id: u64) {
    if watched(caller).is_some_and(|own| !own.event(caller, Event::Exec, former_id) && !own.is_seized) {
        signal::raise(caller, Signal::TRAP);
    }
}

/// The thread alone is to exit.
#[inline]
pub fn note_exit_status(thread: &Thread, status: ExitStatus) {
    thread.tracee().inspect(|own| own.state.lock().exit_status = Some(status));
}

fn exit_status(own: &Tracee) -> ExitStatus {
    let given = own.state.lock().exit_status;
    given.or(own.process.exit_status()).unwrap_or(ExitStatus(0))
}

/// The caller still has its memory and its files.
#[inline]
pub fn before_exit(caller: &mut Caller) {
    if let Some(own) =
        watched(caller).filter(|own| !own.is_void() && !own.process.tracing.is_killed.load(SeqCst))
    {
        own.event(caller, Event::Exit, exit_status(&own).0.into());
    }
}

/// A leader's exit is told of with its process's.
#[inline]
pub fn thread_exited(process: &Process, thread: &Thread) {
    if let Some(own) = thread.tracee().filter(|_| thread.id() != process.pid) {
        own.report_exit(exit_status(&own));
    }
}

#[inline]
pub fn process_exited(process: &Process, status: ExitStatus) {
    release_tracees(process);
    match process.leader().tracee() {
        // A parent hears of it as of any child.
        Some(own)
            if own.tracer.pid == process.parent()
                && !own.tracer.signals.wants_no_zombies(own.open_transaction()) =>
        {
            own.detach(None)
        }
        Some(own) => own.report_exit(status),
        None => {}
    }
}
