//! Acting on a signal, and what becomes of the call that it cut short.

use escrow_abi::Errno;
use escrow_abi::tx::Flags;
use linux_raw_sys::general as linux;

use super::frame::push_frame;
use super::pending::Pending;
use super::{DefaultAction, SigAction, SigInfo, Signal, SignalSet};
use crate::Result;
use crate::process::wait::{self, WaitStatus};
use crate::process::{Caller, ExitStatus, coredump, pgrp, ptrace};

/// Within the kernel only: `EINTR` if a handler without `SA_RESTART` runs, and otherwise the same call again.
pub const ERESTARTSYS: Errno = Errno(512);
/// Within the kernel only: `EINTR` if any handler runs, and otherwise the same call again.
pub const ERESTARTNOHAND: Errno = Errno(514);

const SYSCALL_INSTRUCTION_LEN: u64 = 2;

#[derive(Clone, Copy)]
pub struct InterruptedCall {
    pub number: u64,
    pub how: Errno,
}

/// Gives the old mask.
#[inline]
pub fn set_mask(caller: &Caller, mask: SignalSet) -> SignalSet {
    let old = caller.thread.swap_mask(mask.blockable());
    if caller.process.signals.any_pending() {
        caller.thread.runner.set_attention(true);
    }
    old
}

/// Waits under `mask`, which stays in force for the signal that ends the wait.
pub fn with_mask<T>(
    caller: &mut Caller,
    mask: Option<SignalSet>,
    wait: impl FnOnce(&Caller) -> Result<T>,
) -> Result<T> {
    let old = mask.map(|mask| set_mask(caller, mask));
    let outcome = wait(caller);
    match (old, &outcome) {
        (_, Err(ERESTARTNOHAND)) => caller.mask_to_restore = old,
        (Some(old), _) => _ = set_mask(caller, old),
        (None, _) => {}
    }
    outcome
}

fn may_act_on(caller: &Caller, pending: &Pending) -> bool {
    let signal = pending.info.signal;
    let passes = caller.tx().is_none_or(|own| {
        pending.origin.is_some_and(|origin| own.owns(origin))
            // One for a traced thread is its tracer's way to get a stop, which it cannot have until the end.
            || signal == Signal::STOP && !(pending.thread.is_some() && caller.thread.is_traced())
            || caller.tx_flags().contains(Flags::SPECULATIVE_SIGNALS)
    });
    passes && pending.is_for(&caller.thread) && !caller.thread.mask().contains(signal)
}

/// Whether the caller has a signal to act on.
pub fn is_due(caller: &Caller) -> bool {
    let signals = &caller.process.signals;
    must_stay_stopped(caller) || signals.has(caller.tx(), |pending| may_act_on(caller, pending))
}

fn must_stay_stopped(caller: &Caller) -> bool {
    caller.process.signals.is_stopped() && !ptrace::has_passed_group_stop(caller)
}

/// Takes one of `set` without acting on it.
pub fn dequeue(caller: &Caller, set: SignalSet) -> Option<SigInfo> {
    let is_wanted = |pending: &Pending| pending.is_for(&caller.thread) && set.contains(pending.info.signal);
    caller.process.dequeue(caller.tx(), false, is_wanted).map(|(info, _)| info)
}

/// Gives the old action.
pub fn set_action(caller: &Caller, signal: Signal, action: SigAction) -> Result<SigAction> {
    let old = caller.process.signals.handlers.set(caller.actor(), signal, action)?;
    if action.discards(signal) {
        while dequeue(caller, SignalSet::of(signal)).is_some() {}
    }
    Ok(old)
}

/// Acts on one signal, or waits while the process is stopped. False if there was nothing to do.
pub fn handle_next(caller: &mut Caller) -> bool {
    let (process, signals, tx) = (&caller.process, &caller.process.signals, caller.tx());
    if must_stay_stopped(caller) {
        let may_go_on = || {
            !signals.is_stopped()
                || ptrace::must_trap(caller)
                || caller.is_dying()
                || caller.transaction_needs_attention()
        };
        signals.events.wait(|| may_go_on().then_some(()));
        return true;
    } else if ptrace::is_watched(caller) {
        return handle_next_traced(caller);
    }
    // A process 1 has `SIGSTOP` pending only if that came from outside its namespace.
    let is_stop = |pending: &Pending| pending.info.signal == Signal::STOP && may_act_on(caller, pending);
    let must_stop = process.is_init() && signals.has(tx, is_stop);
    let is_init = process.is_init() && !must_stop;
    let is_job_stop = |pending: &Pending| {
        [Signal::TSTP, Signal::TTIN, Signal::TTOU].contains(&pending.info.signal)
            && may_act_on(caller, pending)
    };
    // Nobody would continue an orphaned job.
    let is_futile = !must_stop && signals.has(tx, is_job_stop) && pgrp::is_orphaned(process.group(tx), tx);
    let is_next = |pending: &Pending| match () {
        _ if must_stop => is_stop(pending),
        _ if is_futile => is_job_stop(pending),
        _ => may_act_on(caller, pending),
    };
    let Some((info, action)) = process.dequeue(tx, !is_init && !is_futile, is_next) else {
        return is_futile;
    };
    match info.signal.default_action() {
        _ if action.is_handler() => run_handler(caller, info, action),
        _ if action.is_ignore() || is_init || is_futile => {}
        DefaultAction::Ignore => {}
        DefaultAction::Terminate => die(caller, info),
        DefaultAction::Stop => announce_stop(caller, info.signal),
    }
    true
}

fn announce_stop(caller: &Caller, signal: Signal) {
    caller.process.interrupt_threads();
    wait::notify_parent(&caller.process, WaitStatus::Stopped(signal), caller.tx());
}

/// The tracer sees each signal first, even one that is ignored, and says which the thread is to take.
#[cold]
fn handle_next_traced(caller: &mut Caller) -> bool {
    let job_changes = caller.process.signals.job_changes();
    let Some((info, _)) = caller.process.dequeue(caller.tx(), false, |pending| may_act_on(caller, pending))
    else {
        return false;
    };
    if let Some(info) = ptrace::intercept(caller, info) {
        take_from_tracer(caller, info, job_changes);
    }
    true
}

fn take_from_tracer(caller: &mut Caller, info: SigInfo, job_changes: u32) {
    let (process, tx, signal) = (&caller.process, caller.tx(), info.signal);
    let action = process.signals.action(tx, signal);
    match signal.default_action() {
        _ if caller.thread.mask().contains(signal) => _ = process.send(info, Some(caller.thread.clone()), tx),
        _ if action.is_handler() => run_handler(caller, info, action),
        _ if action.is_ignore() || process.is_init() => {}
        DefaultAction::Ignore => {}
        DefaultAction::Terminate => die(caller, info),
        DefaultAction::Stop if signal != Signal::STOP && pgrp::is_orphaned(process.group(tx), tx) => {}
        DefaultAction::Stop if process.stop_unless_continued(signal, job_changes) => {
            announce_stop(caller, signal)
        }
        DefaultAction::Stop => {}
    }
}

/// For a fault, which can be neither blocked, ignored nor put off.
pub fn force(caller: &mut Caller, info: SigInfo) {
    force_or(caller, info, |caller, other| {
        take_from_tracer(caller, other, caller.process.signals.job_changes())
    });
}

/// `swapped` gets another signal that a tracer gives in its place.
fn force_or(caller: &mut Caller, info: SigInfo, swapped: fn(&mut Caller, SigInfo)) {
    // What a doomed attempt does is about to be undone.
    if caller.transaction_needs_attention() {
        return caller.thread.runner.set_attention(true);
    }
    let info = match ptrace::intercept(caller, info) {
        Some(passed) if passed.signal == info.signal => passed,
        Some(other) => return swapped(caller, other),
        None => return,
    };
    let action = caller.process.signals.action(caller.tx(), info.signal);
    if action.is_handler() && !caller.thread.mask().contains(info.signal) {
        run_handler(caller, info, action);
    } else {
        die(caller, info);
    }
}

/// Ends the process by a signal.
pub fn die(caller: &mut Caller, info: SigInfo) {
    match info.signal.dumps_core() {
        true => coredump::die(caller, info),
        false => caller.process.terminate(ExitStatus::killed(info.signal)),
    }
}

fn run_handler(caller: &mut Caller, info: SigInfo, action: SigAction) {
    caller.resumed_deadline.set(None);
    match caller.interrupted.take() {
        Some(InterruptedCall { number, how: Errno::RESTART }) => restart_call(caller, number),
        Some(InterruptedCall { number, how: ERESTARTSYS }) if action.has(linux::SA_RESTART) => {
            restart_call(caller, number);
        }
        Some(_) => caller.registers.rax = u64::from(Errno::EINTR.0).wrapping_neg(),
        None => {}
    }
    crate::process::rseq::resume(caller);
    let mask = caller.thread.mask();
    let mask_afterwards = caller.mask_to_restore.take().unwrap_or(mask);
    if push_frame(caller, info, &action, mask_afterwards).is_err() {
        return match info.signal {
            Signal::SEGV => die(caller, info),
            // Another signal's frame could fail too, so to take that here would recurse as deep as a tracer likes.
            _ => force_or(caller, SigInfo::from_kernel(Signal::SEGV), |caller, other| {
                _ = caller.process.send(other, Some(caller.thread.clone()), caller.tx())
            }),
        };
    }
    let itself = if action.has(linux::SA_NODEFER) { 0 } else { SignalSet::of(info.signal).0 };
    set_mask(caller, SignalSet(mask.0 | action.mask.0 | itself));
    if action.has(linux::SA_RESETHAND) {
        // If a transaction has used up its memory, or the wait for another is cut short, the handler stays.
        let _ = set_action(caller, info.signal, SigAction { handler: SigAction::DEFAULT, ..action });
    }
    ptrace::entered_handler(caller);
}

/// No handler ran, so the program need not know that its call was interrupted.
pub fn resume_interrupted_call(caller: &mut Caller) {
    if let Some(call) = caller.interrupted.take() {
        restart_call(caller, call.number);
    }
    if let Some(mask) = caller.mask_to_restore.take() {
        set_mask(caller, mask);
    }
}

pub fn restart_call(caller: &mut Caller, number: u64) {
    caller.registers.rax = number;
    caller.registers.rip = caller.registers.rip.wrapping_sub(SYSCALL_INSTRUCTION_LEN);
}
