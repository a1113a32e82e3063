//! How a tracee stops, and goes on again.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_hal::task;
use escrow_hal::user::DebugRegisters;

use super::{Cause, Event, Options, Phase, State, Stop, Tracee, watched};
use crate::process::regset::{NO_CALL, ThreadState, failure};
use crate::process::signal::{SigInfo, Signal};
use crate::process::{Awaits, Caller};
use crate::tx;

const TRAP_FLAG: u64 = 1 << 8;

/// The trap flag is set for the tracer's sake, and the program must not keep it.
#[derive(Default)]
pub struct Stepping(bool);

/// Takes back the tracer's trap flag, and says whether there was one.
#[inline]
pub(super) fn end_step(caller: &mut Caller) -> bool {
    let was_stepping = core::mem::take(&mut caller.stepping.0);
    if was_stepping {
        caller.registers.rflags &= !TRAP_FLAG;
    }
    was_stepping
}

/// The caller has seen to everything else, and is about to run its program.
#[inline]
pub fn prepare_to_run(caller: &mut Caller) {
    if watched(caller).is_some_and(|own| own.state.lock().resume.steps)
        && caller.registers.rflags & TRAP_FLAG == 0
    {
        caller.stepping.0 = true;
        caller.registers.rflags |= TRAP_FLAG;
    }
}

/// Whether the caller owes its tracer a stop that no signal of its own brings about.
#[inline]
pub fn must_trap(caller: &Caller) -> bool {
    watched(caller).is_some_and(|own| own.must_trap(&own.state.lock()))
}

/// Whether the tracer has let the caller go on, although its process is stopped.
pub fn has_passed_group_stop(caller: &Caller) -> bool {
    caller
        .thread
        .tracee()
        .is_some_and(|own| own.state.lock().job_changes == caller.process.signals.job_changes())
}

/// Makes one stop that the caller owes. False if there was none.
#[inline]
pub fn attend(caller: &mut Caller) -> bool {
    end_step(caller);
    let Some(own) = watched(caller) else { return false };
    let mut state = own.state.lock();
    if state.call.is_some() {
        // It was hidden when its `xbegin` returned, and has just rolled back.
        drop(state);
        super::syscall_exit(caller);
        return true;
    } else if !own.must_trap(&state) {
        return false;
    }
    let signals = &caller.process.signals;
    state.job_changes = signals.job_changes();
    drop(state);
    let signal = signals.stop_signal().unwrap_or(Signal::TRAP);
    own.stop(
        caller,
        if own.is_seized { Cause::Event(Event::Stop) } else { Cause::GroupStop },
        SigInfo::from_kernel(signal),
        0,
    );
    true
}

impl Tracee {
    fn must_trap(&self, state: &State) -> bool {
        let signals = &self.process.signals;
        state.is_interrupted
            || state.job_changes != signals.job_changes() && (self.is_seized || signals.is_stopped())
    }

    /// For a stop that reports `SIGTRAP`. A signal that the tracer gives at the start or end of a call is sent.
    pub(super) fn trap(&self, caller: &mut Caller, cause: Cause, message: u64) {
        let given = self.stop(caller, cause, SigInfo::from_kernel(Signal::TRAP), message);
        if let Some(info) = given.filter(|_| matches!(cause, Cause::CallEntry | Cause::CallExit)) {
            self.send(SigInfo::from_kernel(info.signal));
        }
    }

    /// Waits for the tracer, and gives the signal that it passes on. Only for [`Cause::Signal`] does more of `info`
    /// count than its number. At the start of a call, `rax` is its number, before and after.
    pub(super) fn stop(
        &self,
        caller: &mut Caller,
        cause: Cause,
        info: SigInfo,
        message: u64,
    ) -> Option<SigInfo> {
        end_step(caller);
        let mut saved = ThreadState::of(caller, NO_CALL);
        let mut state = self.state.lock();
        if state.is_detached {
            return (cause == Cause::Signal).then_some(info);
        }
        let starts_call = matches!(cause, Cause::CallEntry | Cause::Event(Event::Seccomp));
        let skips_call = cause == Cause::CallEntry && state.resume.skips_calls;
        if starts_call {
            state.call = Some(caller.registers.rax);
        }
        saved.call = state.call.unwrap_or(saved.call);
        if state.call.is_some()
            && !matches!(cause, Cause::CallExit | Cause::Signal | Cause::Handler | Cause::Event(Event::Exit))
        {
            saved.registers.rax = failure(Errno::ENOSYS);
        }
        let status = info.signal.number()
            | match cause {
                Cause::CallEntry | Cause::CallExit if state.options.contains(Options::TRACESYSGOOD) => 0x80,
                Cause::Event(event) => (event as u32) << 8,
                _ => 0,
            };
        let info = match cause {
            Cause::Signal => Some(info),
            Cause::GroupStop => None,
            _ => Some(self.signal_from(self.thread.id(), &caller.credentials, info.signal, status)),
        };
        state.is_interrupted = false;
        state.stop = Some(Box::new(Stop {
            cause,
            state: saved,
            is_changed: false,
            info,
            message,
            phase: Phase::Held,
        }));
        self.report_stop(state, status);

        self.await_release(caller, cause == Cause::Event(Event::Exit));

        let mut state = self.state.lock();
        let stop = state.stop.take()?;
        state.report = None;
        if starts_call {
            state.call = Some(stop.state.call);
        }
        let (steps, debug_registers) = (state.resume.steps, state.debug_registers);
        drop(state);
        task::set_debug_registers(debug_registers);
        if stop.is_changed {
            stop.state.restore(caller);
        }
        if starts_call {
            // A call that is skipped keeps the result that the tracer has given it.
            caller.interrupted = None;
            caller.registers.rax = if skips_call || stop.state.call as i32 == -1 {
                stop.state.registers.rax
            } else {
                stop.state.call
            };
        }
        if steps || caller.interrupted.is_some() {
            caller.thread.runner.set_attention(true);
        }
        let Phase::Released(Some(signal)) = stop.phase else { return None };
        let from_tracer =
            || self.signal_from(self.tracer.pid, &self.credentials, signal, linux_raw_sys::general::SI_USER);
        Some(stop.info.filter(|info| info.signal == signal).unwrap_or_else(from_tracer))
    }

    /// A thread stops for its exit although it is dying, so only `SIGKILL` or an abort ends that stop.
    fn await_release(&self, caller: &mut Caller, is_exiting: bool) {
        let is_over = |caller: &Caller| {
            let is_doomed = self.process.tracing.is_killed.load(SeqCst) || self.is_void();
            let state = self.state.lock();
            match state.stop.as_ref().map(|stop| stop.phase) {
                _ if is_doomed || !is_exiting && caller.is_dying() => true,
                Some(Phase::Held) => false,
                Some(Phase::Listening) => self.must_trap(&state),
                _ => true,
            }
        };
        while !is_over(caller) {
            let awaiting = caller.awaiting(Awaits::Process(self.tracer.pid));
            self.resumed.wait(|| (is_over(caller) || caller.must_pause_for_commit()).then_some(()));
            drop(awaiting);
            if caller.must_pause_for_commit() {
                if caller.is_dying() {
                    return;
                }
                tx::pause_for_commit(caller);
            }
        }
    }

    /// Its breakpoints were the old program's.
    pub(super) fn forget_breakpoints(&self) {
        self.state.lock().debug_registers = DebugRegisters::default();
    }
}
