//! The signals that `tx` acts on.
//!
//! They stay blocked except in [`Signals::sleep`], so none is missed between a check and a sleep, and in
//! [`Signals::unblock`], for long work that checks as it goes.

use std::cell::Cell;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, sigaction};
use nix::unistd::alarm;

/// Orders to `tx` itself.
pub const TERMINATING: [Signal; 2] = [Signal::SIGTERM, Signal::SIGHUP];
/// These reach the command too, which may have its own use for them.
pub const KEYBOARD: [Signal; 2] = [Signal::SIGINT, Signal::SIGQUIT];

/// One bit for each signal that has arrived.
static ARRIVED: AtomicU64 = AtomicU64::new(0);

extern "C" fn note(signal: i32) {
    ARRIVED.fetch_or(1 << signal, Ordering::Relaxed);
}

pub struct Signals {
    inherited_mask: SigSet,
    last_taken: Cell<Option<Signal>>,
}

/// What [`Signals::unblock`] has replaced.
pub struct Unblocked {
    mask: SigSet,
    alarm_action: Option<SigAction>,
}

impl Drop for Unblocked {
    fn drop(&mut self) {
        if let Some(action) = &self.alarm_action {
            alarm::cancel();
            // SAFETY: it is what `exec` left, which runs no code.
            let _ = unsafe { sigaction(Signal::SIGALRM, action) };
        }
        let _ = self.mask.thread_set_mask();
    }
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let caught: SigSet = TERMINATING.into_iter().chain(KEYBOARD).chain([Signal::SIGCHLD]).collect();
        let inherited_mask = caught.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let action = SigAction::new(SigHandler::Handler(note), SaFlags::empty(), SigSet::empty());
        for signal in &caught {
            // SAFETY: the handler only updates an atomic.
            let inherited = unsafe { sigaction(signal, &action) }?;
            if matches!(inherited.handler(), SigHandler::SigIgn) && signal != Signal::SIGCHLD {
                // SAFETY: ignoring runs no code. It keeps `nohup tx ...` working.
                unsafe { sigaction(signal, &inherited) }?;
            }
        }
        Ok(Self { inherited_mask, last_taken: Cell::new(None) })
    }

    /// For a child that is about to `exec`, which resets the handlers.
    pub fn release(&self) -> io::Result<()> {
        Ok(self.inherited_mask.thread_set_mask()?)
    }

    /// Returns when a signal arrives, after `limit`, or when one of `inputs` can be read. It says which can.
    pub fn sleep(&self, limit: Duration, inputs: &[BorrowedFd]) -> io::Result<Vec<bool>> {
        let mut mask = self.inherited_mask;
        mask.remove(Signal::SIGCHLD);
        let mut watched: Vec<_> = inputs.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(&mut watched, Some(limit.into()), Some(mask)) {
            Ok(_) | Err(Errno::EINTR) => Ok(watched.iter().map(|fd| fd.any() != Some(false)).collect()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Lets signals interrupt calls, until the result is dropped. So does an alarm, soon after `limit`.
    pub fn unblock(&self, limit: Option<Duration>) -> io::Result<Unblocked> {
        let (mut mask, mut alarm_action) = (self.inherited_mask, None);
        mask.add(Signal::SIGCHLD);
        if let Some(limit) = limit {
            let action = SigAction::new(SigHandler::Handler(note), SaFlags::empty(), SigSet::empty());
            // SAFETY: the handler only updates an atomic.
            alarm_action = Some(unsafe { sigaction(Signal::SIGALRM, &action) }?);
            mask.remove(Signal::SIGALRM);
            alarm::set(limit.as_secs_f64().ceil() as u32);
        }
        Ok(Unblocked { mask: mask.thread_swap_mask(SigmaskHow::SIG_SETMASK)?, alarm_action })
    }

    /// One of `wanted` that has arrived since the last call. It forgets the others.
    pub fn take(&self, wanted: &[Signal]) -> Option<Signal> {
        let arrived = ARRIVED.swap(0, Ordering::Relaxed);
        let taken = wanted.iter().copied().find(|&signal| arrived & (1 << signal as i32) != 0);
        taken.inspect(|_| self.last_taken.set(taken))
    }

    /// Drops those that have arrived.
    pub fn forget(&self) {
        let _ = self.sleep(Duration::ZERO, &[]);
        self.take(&[]);
        self.last_taken.set(None);
    }

    pub fn last_taken(&self) -> Option<Signal> {
        self.last_taken.get()
    }
}
