//! The signals that `tx` acts on.
//!
//! They stay blocked except in [`Signals::sleep`], so none is missed between a check and a sleep.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, sigaction};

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
        Ok(Self { inherited_mask })
    }

    /// For a child that is about to `exec`, which resets the handlers.
    pub fn release(&self) -> io::Result<()> {
        Ok(self.inherited_mask.thread_set_mask()?)
    }

    /// Returns when a signal arrives, after `limit`, or with true when `input` can be read.
    pub fn sleep(&self, limit: Duration, input: Option<BorrowedFd>) -> io::Result<bool> {
        let mut mask = self.inherited_mask;
        mask.remove(Signal::SIGCHLD);
        let mut watched = input.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(watched.as_mut_slice(), Some(limit.into()), Some(mask)) {
            Ok(ready) => Ok(ready > 0),
            Err(Errno::EINTR) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    /// One of `wanted` that has arrived since the last call. It forgets the others.
    pub fn take(&self, wanted: &[Signal]) -> Option<Signal> {
        let arrived = ARRIVED.swap(0, Ordering::Relaxed);
        wanted.iter().copied().find(|&signal| arrived & (1 << signal as i32) != 0)
    }
}
