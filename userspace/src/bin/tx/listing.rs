//! The list of changes. It stays in the kernel and is read again for each use, since its paths together may be
//! far larger than memory. For the same reason a signal or the time-out can end any use of it.

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use libtx::{Change, Changes, Error, MountChange, raw};

use crate::attempt::{Attempt, Refusal};
use crate::renames::Renames;
use crate::signals::{KEYBOARD, TERMINATING, Unblocked};
use crate::text::show;

/// The least time that a use of the list gets, and all that it gets after a signal or the time-out.
const GRACE: Duration = Duration::from_secs(1);
const BUFFER: usize = 64 << 10;

pub struct Listing {
    changes: Changes,
    renames: Renames,
    pub mounts: Vec<MountChange>,
}

impl Listing {
    pub fn open(watchdog: &Watchdog) -> Result<Self, Refusal> {
        let mut changes = loop {
            match raw::open_changes() {
                Err(Error::Os(error)) if error.kind() == ErrorKind::Interrupted => watchdog.check()?,
                Err(Error::Os(error)) => return Err(cannot_list(error)),
                changes => break changes?,
            }
        };
        let mut renames = Renames::new();
        for change in &mut changes {
            renames.note(&change.map_err(cannot_list)?);
            watchdog.check()?;
        }
        Ok(Self { changes, renames, mounts: raw::mount_changes()? })
    }

    /// Shows `visit` each change, sorted.
    pub fn for_each(
        &mut self,
        watchdog: &Watchdog,
        mut visit: impl FnMut(&Change, &Renames) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.changes.rewind().map_err(cannot_list)?;
        self.renames.with_backups_as_modifications(&mut self.changes).try_for_each(|change| {
            watchdog.check()?;
            visit(&change.map_err(cannot_list)?, &self.renames)
        })
    }
}

fn cannot_list(error: io::Error) -> Refusal {
    Refusal::own_failure(format_args!("cannot list the changes: {error}"))
}

/// While it exists, signals and the time-out interrupt calls.
pub struct Watchdog<'a> {
    attempt: &'a Attempt<'a>,
    deadline: Option<(Instant, Refusal)>,
    _signals: Unblocked,
}

impl<'a> Watchdog<'a> {
    pub fn new(attempt: &'a Attempt<'a>, timeout: Option<Duration>) -> Result<Self, Refusal> {
        let limit = match attempt.signals.last_taken() {
            Some(signal) => Some((GRACE, Refusal::received(signal))),
            None => timeout.map(|all| {
                (all.saturating_sub(attempt.started.elapsed()).max(GRACE), Refusal::timed_out(all))
            }),
        };
        let left = limit.as_ref().map(|&(left, _)| left);
        let deadline = limit.and_then(|(left, refusal)| Some((Instant::now().checked_add(left)?, refusal)));
        Ok(Self { attempt, deadline, _signals: attempt.signals.unblock(left).map_err(Refusal::own_failure)? })
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.check_signals()?;
        let passed = self.deadline.as_ref().filter(|(deadline, _)| *deadline <= Instant::now());
        passed.map_or(Ok(()), |(_, refusal)| Err(refusal.clone()))
    }

    pub fn check_signals(&self) -> Result<(), Refusal> {
        let signal = self.attempt.signals.take([TERMINATING, KEYBOARD].as_flattened());
        signal.map_or(Ok(()), |signal| Err(Refusal::received(signal)))
    }
}

/// Buffered output to standard error, which gives up when the watchdog says so.
pub struct Printer<'a> {
    watchdog: &'a Watchdog<'a>,
    buffer: String,
}

impl<'a> Printer<'a> {
    pub fn new(watchdog: &'a Watchdog<'a>) -> Self {
        Self { watchdog, buffer: String::new() }
    }

    /// `lines` ends in a newline.
    pub fn print(&mut self, lines: &str) -> Result<(), Refusal> {
        self.buffer += lines;
        if self.buffer.len() < BUFFER { Ok(()) } else { self.flush() }
    }

    pub fn flush(&mut self) -> Result<(), Refusal> {
        let (mut rest, mut is_mid_line) = (self.buffer.as_bytes(), false);
        while !rest.is_empty() {
            self.watchdog.check().inspect_err(|_| show(if is_mid_line { "\n" } else { "" }))?;
            match io::stderr().write(rest) {
                Ok(len @ 1..) => (is_mid_line, rest) = (rest[len - 1] != b'\n', &rest[len..]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // A closed standard error must not change the outcome.
                _ => break,
            }
        }
        self.buffer.clear();
        Ok(())
    }
}
