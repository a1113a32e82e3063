//! One transaction, from `xbegin` to `xend`.
//!
//! Memory rolls back with the transaction, so after a lost conflict `tx` is simply back at `xbegin`.
//! For the same reason it rolls back by exiting: `xabort` would forget the status to exit with.

use std::fs::File;
use std::os::fd::AsFd;

use libtx::{Contact, Error, Flags, Refuse, raw};

use crate::attempt::{Attempt, Refusal};
use crate::listing::{Listing, Watchdog};
use crate::options::{Options, Review};
use crate::outcome::{Ending, Outcome};
use crate::queue::Action;
use crate::services::{self, StandIn};
use crate::text::say;
use crate::{history, peers, review};

const DEFAULT_RETRIES: u32 = 10;

/// The files that were opened before `xbegin`.
#[derive(Clone, Copy, Default)]
pub struct Files<'a> {
    /// For `--ask`.
    pub terminal: Option<&'a File>,
    pub json: Option<&'a File>,
}

/// After a refusal it leaves the transaction open, for the exit to roll back.
pub fn transact(attempt: &Attempt, files: Files) -> Outcome {
    let mut flags = Flags::LIVE_STDIO | Flags::SPECULATIVE_SIGNALS | Flags::LIVE_CONNECTIONS;
    flags.set(Flags::NONDURABLE, attempt.options.no_sync);
    flags.set(Flags::LIVE_SIGNALS, attempt.options.live_signals);
    let (mut outcome, has_manager) = (Outcome::default(), !attempt.nested && services::is_needed());
    let worked = raw::xbegin(flags).map(|lost| {
        begin(attempt, lost, files, has_manager)?;
        work(attempt, files, &mut outcome)
    });
    drop(attempt.stand_in.take());
    if !attempt.nested {
        if matches!(worked, Ok(Err(_))) {
            // Members that still run must not reach a peer after the list is taken.
            let _ = raw::refuse_peers(Refuse::all());
        }
        outcome.peers = raw::peers().unwrap_or_default();
    }
    outcome.ending = match worked {
        Ok(Ok(())) => match raw::xend() {
            Ok(()) => Ending::Committed,
            Err(error) => Ending::Failed(format!("cannot commit: {error}")),
        },
        Ok(Err(refusal)) => {
            if !attempt.nested {
                // A conflict must not start a new attempt once this one has been reported.
                let _ = raw::prepare();
            }
            Ending::RolledBack(refusal)
        }
        Err(Error::RolledBack(abort)) => Ending::RolledBack(Refusal::own_failure(abort)),
        Err(error) => Ending::Failed(error.to_string()),
    };
    match &outcome.ending {
        Ending::RolledBack(refusal) => {
            say(format_args!("rolled back: {}", refusal.reason));
            peers::tell_after_rollback(&outcome.peers, attempt.options);
        }
        Ending::Failed(reason) => say(reason),
        Ending::Committed | Ending::Undone(_) => {}
    }
    outcome
}

fn begin(attempt: &Attempt, lost: u32, files: Files, has_manager: bool) -> Result<(), Refusal> {
    files.json.map_or(Ok(()), |file| raw::keep_outside(file.as_fd()))?;
    raw::refuse_peers(peers::refused(attempt.options))?;
    if lost > 0 && !attempt.nested {
        allow_rerun(attempt.options, lost)?;
    }
    let cannot_start =
        |error| Refusal::own_failure(format_args!("cannot stand in for the service manager: {error}"));
    attempt.stand_in.replace(has_manager.then(StandIn::start).transpose().map_err(cannot_start)?);
    Ok(())
}

fn work(attempt: &Attempt, files: Files, outcome: &mut Outcome) -> Result<(), Refusal> {
    let options = attempt.options;
    let ran = attempt.run().and_then(|()| {
        let push =
            |script: &std::ffi::OsString| attempt.queue.push(&Action::Shell(script.as_os_str().into()));
        options.after.iter().try_for_each(push).map_err(Refusal::own_failure)
    });
    if !attempt.nested {
        outcome.queue = attempt.queue.actions()?;
    }
    if options.review.is_some() || files.json.is_some() || options.record && ran.is_ok() {
        let shows = options.review.is_some_and(|review| ran.is_ok() || review == Review::DryRun);
        let listed = Watchdog::new(attempt, options.timeout).and_then(|watchdog| {
            let listing = outcome.listing.insert(Listing::open(&watchdog)?);
            if shows { review::show(listing, &watchdog, files.terminal) } else { Ok(()) }?;
            if files.json.is_some() {
                outcome.findings = review::inspect(listing, &watchdog)?;
            }
            watchdog.check_signals()
        });
        match listed {
            // The command's own failure decides the status.
            Err(refusal) if ran.is_err() => say(format_args!("the list is cut short: {}", refusal.reason)),
            listed => listed?,
        }
    }
    ran?;
    if options.review == Some(Review::DryRun) {
        return Err(Refusal { status: 0, reason: "this was a dry run".into() });
    }
    if let Some((terminal, listing)) = files.terminal.zip(outcome.listing.as_mut()) {
        review::ask(attempt, terminal, listing)?;
    }
    if let Some(listing) = outcome.listing.as_mut().filter(|_| options.record) {
        let watchdog = Watchdog::new(attempt, options.timeout)?;
        outcome.record = Some(history::record(listing, &watchdog, options.command_line())?);
    }
    Ok(if options.detach { raw::detach() } else { Ok(()) }?)
}

fn allow_rerun(options: &Options, lost: u32) -> Result<(), Refusal> {
    let abort = raw::last_abort()?;
    if abort.consumed_input {
        return Err(Refusal::own_failure(format_args!("{abort}, and its input cannot be read again")));
    }
    if options.retries.is_none() && peers::names(&raw::peers()?, Contact::Reached).is_some() {
        return Err(Refusal::own_failure(format_args!(
            "{abort}, and a rerun would send again; --retries allows that"
        )));
    }
    let retries = options.retries.unwrap_or(DEFAULT_RETRIES);
    if lost > retries {
        return Err(Refusal::own_failure(format_args!("{abort}, with no retries left")));
    }
    say(format_args!("{abort}; retry {lost} of {retries}"));
    Ok(())
}
