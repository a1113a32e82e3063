//! Acting on a signal, and what becomes of the call that it cut short.

use escrow_abi::Errno;
use escrow_abi::tx::Flags;
use linux_raw_sys::general as linux;

use super::pending::Pending;
use super::{Action, Effect, Info, Signal, SignalSet};
use crate::process::children::{self, News};
use crate::process::{Caller, ExitStatus, INIT};
use crate::{Result, tty};

/// Within the kernel only: `EINTR` if a handler without `SA_RESTART` runs, and otherwise the same call again.
pub const RESTART_IF_ASKED: Errno = Errno(512);
/// Within the kernel only: `EINTR` if any handler runs, and otherwise the same call again.
pub const RESTART_UNLESS_HANDLED: Errno = Errno(514);

const SYSCALL_INSTRUCTION_LEN: u64 = 2;

#[derive(Clone, Copy)]
pub struct InterruptedCall {
    pub number: u64,
    pub how: Errno,
}

impl Caller {
    /// Gives the old mask.
    #[inline]
    pub fn set_mask(&self, mask: SignalSet) -> SignalSet {
        let old = self.thread.swap_mask(mask.blockable());
        if self.process.signals.any_pending() {
            self.thread.runner.set_attention(true);
        }
        old
    }

    /// Waits under `mask`, which stays in force for the signal that ends the wait.
    pub fn with_mask<T>(
        &mut self,
        mask: Option<SignalSet>,
        wait: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let old = mask.map(|mask| self.set_mask(mask));
        let outcome = wait(self);
        match (old, &outcome) {
            (_, Err(RESTART_UNLESS_HANDLED)) => self.mask_to_restore = old,
            (Some(old), _) => _ = self.set_mask(old),
            (None, _) => {}
        }
        outcome
    }

    fn may_act_on(&self, pending: &Pending) -> bool {
        let signal = pending.info.signal;
        let passes = self.transaction().is_none_or(|own| {
            pending.origin == own.id()
                || signal == Signal::STOP
                || own.flags.contains(Flags::SPECULATIVE_SIGNALS)
        });
        passes && !self.thread.mask().contains(signal)
    }

    pub fn has_signal_to_act_on(&self) -> bool {
        let signals = &self.process.signals;
        signals.is_stopped() || signals.has(&self.thread, |pending| self.may_act_on(pending))
    }

    /// Takes one of `set` without acting on it.
    pub fn take_signal(&self, set: SignalSet) -> Option<Info> {
        let (taken, _) =
            self.process.signals.take(&self.thread, false, |pending| set.contains(pending.info.signal))?;
        self.put_back_on_abort(&taken);
        Some(taken.info)
    }

    fn put_back_on_abort(&self, taken: &Pending) {
        if let Some(own) = self.transaction_to_undo(self.process.born_in)
            && taken.origin != own.id()
            && taken.info.signal != Signal::STOP
        {
            self.process.put_back_on_abort(own, taken);
        }
    }

    /// Acts on one signal, or waits while the process is stopped. False if there was nothing to do.
    pub fn attend_signal(&mut self) -> bool {
        let signals = &self.process.signals;
        if signals.is_stopped() {
            let may_go_on = || !signals.is_stopped() || self.is_dying() || self.transaction_needs_attention();
            signals.events.wait(|| may_go_on().then_some(()));
            return true;
        }
        let is_init = self.process.pid == INIT;
        let is_job_stop = |pending: &Pending| {
            [Signal::TSTP, Signal::TTIN, Signal::TTOU].contains(&pending.info.signal)
                && self.may_act_on(pending)
        };
        // Nobody would continue an orphaned job.
        let is_futile = signals.has(&self.thread, is_job_stop) && tty::is_orphaned(self.process.group());
        let is_next =
            |pending: &Pending| if is_futile { is_job_stop(pending) } else { self.may_act_on(pending) };
        let Some((taken, action)) = signals.take(&self.thread, !is_init && !is_futile, is_next) else {
            return is_futile;
        };
        self.put_back_on_abort(&taken);
        let signal = taken.info.signal;
        match signal.default_effect() {
            _ if action.is_handler() => self.run_handler(taken.info, action),
            _ if action.is_ignore() || is_init || is_futile => {}
            Effect::Ignore => {}
            Effect::Terminate => self.process.terminate(ExitStatus::killed(signal)),
            Effect::Stop => {
                self.process.interrupt_threads();
                children::report(&self.process, News::Stopped(signal), self.transaction_id());
            }
        }
        true
    }

    /// For a fault, which can be neither blocked, ignored nor put off.
    pub fn force_signal(&mut self, info: Info) {
        // What a doomed attempt does is about to be undone.
        if self.transaction_needs_attention() {
            return self.thread.runner.set_attention(true);
        }
        let action = self.process.signals.action(info.signal);
        if action.is_handler() && !self.thread.mask().contains(info.signal) {
            self.run_handler(info, action);
        } else {
            self.process.terminate(ExitStatus::killed(info.signal));
        }
    }

    fn run_handler(&mut self, info: Info, action: Action) {
        self.resumed_deadline.set(None);
        match self.interrupted.take() {
            Some(InterruptedCall { number, how: Errno::RESTART }) => self.repeat_call(number),
            Some(InterruptedCall { number, how: RESTART_IF_ASKED }) if action.has(linux::SA_RESTART) => {
                self.repeat_call(number);
            }
            Some(_) => self.registers.rax = u64::from(Errno::EINTR.0).wrapping_neg(),
            None => {}
        }
        let mask = self.thread.mask();
        let mask_afterwards = self.mask_to_restore.take().unwrap_or(mask);
        if self.push_signal_frame(info, &action, mask_afterwards).is_err() {
            return match info.signal {
                Signal::SEGV => self.process.terminate(ExitStatus::killed(Signal::SEGV)),
                _ => self.force_signal(Info::from_kernel(Signal::SEGV)),
            };
        }
        let itself = if action.has(linux::SA_NODEFER) { 0 } else { SignalSet::of(info.signal).0 };
        self.set_mask(SignalSet(mask.0 | action.mask.0 | itself));
        if action.has(linux::SA_RESETHAND) {
            // It fails only in a transaction that has used up its memory, which keeps its handler.
            let _ = self.set_action(info.signal, Action { handler: Action::DEFAULT, ..action });
        }
    }

    /// No handler ran, so the program need not know that its call was interrupted.
    pub fn resume_interrupted_call(&mut self) {
        if let Some(call) = self.interrupted.take() {
            self.repeat_call(call.number);
        }
        if let Some(mask) = self.mask_to_restore.take() {
            self.set_mask(mask);
        }
    }

    pub fn repeat_call(&mut self, number: u64) {
        self.registers.rax = number;
        self.registers.rip = self.registers.rip.wrapping_sub(SYSCALL_INSTRUCTION_LEN);
    }
}
