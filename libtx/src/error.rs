//! The ways in which a transaction does not commit.

use std::ffi::OsString;
use std::{fmt, io};

use escrow_abi::tx::Cause;

/// Why a transaction rolled back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Abort {
    pub cause: Cause,
    /// The process that won the conflict or made the unsupported call.
    pub pid: Option<u32>,
    /// The path that conflicted, or the name of the unsupported call. May be empty.
    pub subject: OsString,
    /// A member had consumed input that stays outside, which another attempt would miss.
    pub consumed_input: bool,
}

impl Abort {
    /// Whether the transaction gave way to somebody else, so that another attempt may succeed.
    pub fn is_contention(&self) -> bool {
        matches!(self.cause, Cause::Conflict | Cause::Deadlock | Cause::HeldUpOtherUser)
    }
}

impl fmt::Display for Abort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let process = self.pid.map_or("another process".into(), |pid| format!("process {pid}"));
        // The subject is a file name, which must not steer the terminal.
        let subject = self.subject.to_string_lossy().escape_debug().to_string();
        let over = if subject.is_empty() { String::new() } else { format!(" over {subject}") };
        match self.cause {
            Cause::None => f.write_str("no cause was recorded"),
            Cause::Requested => f.write_str("a member of the transaction aborted it"),
            Cause::Conflict => write!(f, "lost a conflict with {process}{over}"),
            Cause::Deadlock => write!(f, "deadlocked with {process}{over}"),
            Cause::HeldUpOtherUser => write!(f, "held up {process} of another user for too long{over}"),
            Cause::Unsupported => write!(f, "{process} called {subject}, which cannot be rolled back"),
            Cause::OwnerDied => f.write_str("the thread that began the transaction ended"),
            Cause::DiskFailed => f.write_str("a disk failed before the commit"),
        }
    }
}

/// The failure of a transaction call.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// This kernel has no transactions.
    NotSupported,
    /// The transaction is durable, and the root disk has no journal.
    NoJournal,
    RolledBack(Abort),
    /// Any other refusal, such as `EIO` from the disk or `EINVAL` outside a transaction.
    Os(io::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotSupported => f.write_str("transactions are not supported by this kernel"),
            Self::NoJournal => f.write_str(
                "a durable transaction needs a journal, and the disk has none; \
                 add one on the host with `tune2fs -j IMAGE`",
            ),
            Self::RolledBack(abort) => write!(f, "rolled back: {abort}"),
            Self::Os(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

/// Why a closure's transaction did not commit.
#[derive(Debug)]
pub enum Failure<E> {
    /// The closure returned this error, and its changes were rolled back.
    Closure(E),
    Transaction(Error),
}

impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Self::Transaction(error)
    }
}

impl<E: fmt::Display> fmt::Display for Failure<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closure(error) => error.fmt(f),
            Self::Transaction(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for Failure<E> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_names_the_winner_and_escapes_the_path() {
        let abort =
            Abort { cause: Cause::Conflict, pid: Some(7), subject: "/a\n\x1b".into(), consumed_input: false };
        assert_eq!(abort.to_string(), r"lost a conflict with process 7 over /a\n\u{1b}");
    }
}
