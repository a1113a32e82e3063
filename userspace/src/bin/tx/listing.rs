//! The list of changes. It stays in the kernel and is read again for each use, since its paths together may be
//! far larger than memory. For the same reason a signal or the time-out can end any use of it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libtx::{Action, Change, Changes, Error, MountChange, raw};

use crate::attempt::{Attempt, Refusal};
use crate::renames::Renames;
use crate::signals::{KEYBOARD, TERMINATING, Unblocked};

/// The least time that a use of the list gets, and all that it gets after a signal or the time-out.
const GRACE: Duration = Duration::from_secs(1);
const ACCOUNT_FILES: [&str; 2] = ["/etc/passwd", "/etc/group"];

pub struct Listing {
    changes: Changes,
    renames: Renames,
    pub mounts: Vec<MountChange>,
    /// Those of the [`ACCOUNT_FILES`] that have changed.
    pub changed_accounts: Vec<PathBuf>,
}

/// Counts of changes are in this order.
pub fn column(action: &Action) -> usize {
    match action {
        Action::Added => 0,
        Action::Modified => 1,
        Action::Deleted => 2,
        Action::Renamed { .. } => 3,
    }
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
        let (mut renames, mut changed_accounts) = (Renames::new(), Vec::new());
        for change in &mut changes {
            let change = change.map_err(cannot_list)?;
            renames.note(&change);
            changed_accounts
                .extend(ACCOUNT_FILES.map(Path::new).contains(&&*change.path).then_some(change.path));
            watchdog.check()?;
        }
        Ok(Self { changes, renames, mounts: raw::mount_changes()?, changed_accounts })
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

    /// The same, with each rename as it happened.
    pub fn for_each_of_the_kernels(
        &mut self,
        watchdog: &Watchdog,
        mut visit: impl FnMut(&Change, &Renames) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.changes.rewind().map_err(cannot_list)?;
        self.changes.try_for_each(|change| {
            watchdog.check().and_then(|()| visit(&change.map_err(cannot_list)?, &self.renames))
        })
    }
}

fn cannot_list(error: io::Error) -> Refusal {
    Refusal::own_failure(format_args!("cannot list the changes: {error}"))
}

/// While it exists, signals and the time-out interrupt calls.
pub struct Watchdog<'a> {
    pub attempt: &'a Attempt<'a>,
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
