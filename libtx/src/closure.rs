//! A closure as a transaction.
//!
//! Only kernel state rolls back, so that the closure's error or panic survives, and so that the
//! program may have other threads. No way out of the closure leaves the transaction open.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use escrow_abi::tx::{Cause, Flags};

use crate::{Error, Failure, raw};

/// Runs `body` as one durable transaction with the default settings. See [`Transaction::run`].
pub fn transact<T, E>(body: impl FnMut() -> Result<T, E>) -> Result<T, Failure<E>> {
    Transaction::new().run(body)
}

/// The settings of a transaction.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Transaction {
    flags: Flags,
    retries: u32,
}

impl Default for Transaction {
    fn default() -> Self {
        Self::new()
    }
}

impl Transaction {
    /// Durable, and rerun for as long as it loses conflicts.
    pub const fn new() -> Self {
        Self { flags: Flags::NO_USER_ROLLBACK, retries: u32::MAX }
    }

    /// Adds flags, such as [`Flags::NONDURABLE`].
    pub const fn flags(self, flags: Flags) -> Self {
        Self { flags: self.flags.union(flags), ..self }
    }

    /// Limits the reruns after lost conflicts.
    pub const fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Commits if `body` returns `Ok`, and rolls back if it returns `Err` or panics.
    ///
    /// After a lost conflict `body` runs again, and finds memory as it left it. A rollback closes the
    /// descriptors that `body` opened, so it must not keep them in captured variables or in its error.
    /// Inside another transaction, that one commits and retries, and an `Err` aborts the whole.
    ///
    /// A panic's message rolls back like any other output, unless there is [`Flags::LIVE_STDIO`].
    pub fn run<T, E>(self, mut body: impl FnMut() -> Result<T, E>) -> Result<T, Failure<E>> {
        let may_retry = !self.flags.contains(Flags::NO_AUTO_RETRY) && raw::status()?.is_none();
        let mut retries = if may_retry { self.retries } else { 0 };
        loop {
            match self.attempt(&mut body) {
                Err(Failure::Transaction(Error::RolledBack(abort)))
                    if retries > 0 && abort.is_contention() && !abort.consumed_input =>
                {
                    retries -= 1;
                }
                outcome => return outcome,
            }
        }
    }

    fn attempt<T, E>(self, body: impl FnOnce() -> Result<T, E>) -> Result<T, Failure<E>> {
        raw::xbegin(self.flags)?;
        let failure = match catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(value)) => return Ok(raw::xend().map(|()| value)?),
            Ok(Err(error)) => Ok(error),
            Err(panic) => Err(panic),
        };
        let aborted = matches!(raw::status(), Ok(Some(status)) if status.cause != Cause::None as u32);
        // It fails only if the closure has already ended the transaction.
        let _ = raw::xabort(true);
        match failure {
            // After an abort every call fails, so the closure's error or panic is only a symptom.
            _ if aborted => Err(Error::RolledBack(raw::last_abort()?).into()),
            Ok(error) => Err(Failure::Closure(error)),
            Err(panic) => resume_unwind(panic),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_linux_the_closure_does_not_run() {
        let mut ran = false;
        let outcome = transact(|| {
            ran = true;
            Ok::<(), ()>(())
        });
        assert!(matches!(outcome, Err(Failure::Transaction(Error::NotSupported))), "{outcome:?}");
        assert!(!ran);
    }
}
