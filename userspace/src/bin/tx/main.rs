//! `tx COMMAND`: a command and all its descendants as one transaction.
//!
//! Memory rolls back with the transaction, so after a lost conflict `tx` is simply back at `xbegin`.
//! For the same reason it rolls back by exiting: `xabort` would forget the status to exit with.

mod active;
mod attempt;
mod diff;
mod listing;
mod mounts;
mod options;
mod outcome;
mod peers;
mod renames;
mod review;
mod signals;
mod text;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use escrow_userspace::OWN_FAILURE;
use libtx::{Contact, Error, Flags, Refuse, raw};

use crate::attempt::{Attempt, Refusal};
use crate::listing::{Listing, Watchdog};
use crate::options::{HELP, Options, Request, Review};
use crate::outcome::{Ending, Outcome};
use crate::signals::Signals;
use crate::text::{printable, say};

const DEFAULT_RETRIES: u32 = 10;

fn main() -> ExitCode {
    let outcome = match options::parse(std::env::args_os().skip(1)) {
        Ok(Request::Run(options)) => run(&options),
        Ok(Request::List) => list(),
        Ok(Request::Help) => print(HELP.as_bytes()),
        Ok(Request::Version) => print(concat!("tx ", env!("CARGO_PKG_VERSION"), "\n").as_bytes()),
        Err(error) => Err(anyhow!("{error}; see `tx --help`")),
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        OWN_FAILURE
    }))
}

fn run(options: &Options) -> Result<u8> {
    let (started, nested) = (Instant::now(), raw::status()?.is_some());
    ensure!(
        !nested || options.review.is_none() && options.json.is_none() && !options.detach,
        "inside another transaction, only the outermost tx can list changes, ask or detach"
    );
    ensure!(
        !nested || !options.no_network,
        "inside another transaction, only the outermost tx can have --no-network"
    );
    let terminal = (options.review == Some(Review::Ask)).then(review::open_terminal).transpose()?;
    let create = |path| File::create(path).with_context(|| format!("cannot create {}", printable(path)));
    let json = options.json.as_ref().map(create).transpose()?;
    let signals = Signals::catch().context("cannot catch signals")?;
    let attempt = Attempt { options, signals: &signals, started, nested };

    let mut outcome = transact(&attempt, terminal.as_ref(), json.as_ref());
    match &outcome.ending {
        Ending::Committed => {}
        Ending::RolledBack(refusal) => {
            say(format_args!("rolled back: {}", refusal.reason));
            peers::tell_after_rollback(&outcome.peers, options);
        }
        Ending::Failed(reason) => say(reason),
    }
    if let Some(file) = json {
        // After a commit there is nothing left for the time-out to roll back.
        let timeout = options.timeout.filter(|_| matches!(outcome.ending, Ending::RolledBack(_)));
        let watchdog = Watchdog::new(&attempt, timeout).map_err(|refusal| anyhow!(refusal.reason))?;
        let written = outcome.write_json(file, &watchdog);
        written.with_context(|| format!("{}, but cannot write the JSON", outcome.ending.name()))?;
    }
    if nested && matches!(outcome.ending, Ending::RolledBack(_)) {
        // The exit of a mere member would count as its consent to commit.
        raw::xabort(true)?;
    }
    Ok(outcome.ending.status())
}

/// After a refusal it leaves the transaction open, for the exit to roll back.
fn transact(attempt: &Attempt, terminal: Option<&File>, json: Option<&File>) -> Outcome {
    let mut flags = Flags::LIVE_STDIO | Flags::SPECULATIVE_SIGNALS | Flags::LIVE_CONNECTIONS;
    flags.set(Flags::NONDURABLE, attempt.options.no_sync);
    let mut listing = None;
    let worked = raw::xbegin(flags).map(|lost| work(attempt, lost, terminal, json, &mut listing));
    if matches!(worked, Ok(Err(_))) && !attempt.nested {
        // Members that still run must not reach a peer after the list is taken.
        let _ = raw::refuse_peers(Refuse::all());
    }
    let peers = raw::peers().ok().filter(|_| !attempt.nested).unwrap_or_default();
    let ending = match worked {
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
    Outcome { ending, listing, peers }
}

/// Everything between `xbegin` and `xend`. It leaves the list in `listing`, if an option needs one.
fn work(
    attempt: &Attempt,
    lost: u32,
    terminal: Option<&File>,
    json: Option<&File>,
    listing: &mut Option<Listing>,
) -> Result<(), Refusal> {
    let options = attempt.options;
    json.map_or(Ok(()), |file| raw::keep_outside(file.as_fd()))?;
    raw::refuse_peers(peers::refused(options))?;
    if lost > 0 && !attempt.nested {
        allow_rerun(options, lost)?;
    }
    let ran = attempt.run();
    if options.review.is_some() || json.is_some() {
        let shows = options.review.is_some_and(|review| ran.is_ok() || review == Review::DryRun);
        let listed = Watchdog::new(attempt, options.timeout).and_then(|watchdog| {
            let listing = listing.insert(Listing::open(&watchdog)?);
            if shows { review::list(listing, &watchdog, options.diff) } else { Ok(()) }?;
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
    if let Some((terminal, listing)) = terminal.zip(listing.as_mut()) {
        review::ask(attempt, terminal, listing)?;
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

fn list() -> Result<u8> {
    raw::status()?;
    print(&std::fs::read(active::PATH).with_context(|| format!("cannot read {}", active::PATH))?)
}

fn print(text: &[u8]) -> Result<u8> {
    io::stdout().write_all(text).context("cannot write to standard output")?;
    Ok(0)
}
