//! `tx COMMAND`: a command and all its descendants as one transaction.
//!
//! Memory rolls back with the transaction, so after a lost conflict `tx` is simply back at `xbegin`.
//! For the same reason it rolls back by exiting: `xabort` would forget the status to exit with.

mod attempt;
mod options;
mod signals;

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use escrow_userspace::OWN_FAILURE;
use libtx::{Error, Flags, raw};

use crate::attempt::{Attempt, Refusal};
use crate::options::{HELP, Options, Request};
use crate::signals::Signals;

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
    let started = Instant::now();
    let nested = raw::status()?.is_some();
    let signals = Signals::catch().context("cannot catch signals")?;
    let mut flags = Flags::LIVE_STDIO | Flags::SPECULATIVE_SIGNALS;
    flags.set(Flags::NONDURABLE, !options.durable);

    let lost = raw::xbegin(flags)?;
    let attempt = Attempt { options, signals: &signals, started, nested };
    let allowed = if lost == 0 || nested { Ok(()) } else { allow_rerun(options, lost) };
    match allowed.and_then(|()| attempt.run()) {
        Ok(()) => raw::xend().map(|()| 0).context("cannot commit"),
        Err(refusal) => {
            say(format_args!("rolled back: {}", refusal.reason));
            if nested {
                // The exit of a mere member would count as its consent to commit.
                raw::xabort(true)?;
            }
            Ok(refusal.status)
        }
    }
}

fn allow_rerun(options: &Options, lost: u32) -> Result<(), Refusal> {
    let abort = raw::last_abort().map_err(Refusal::own_failure)?;
    if abort.consumed_input {
        return Err(Refusal::own_failure(format_args!("{abort}, and its input cannot be read again")));
    }
    if lost > options.retries {
        return Err(Refusal::own_failure(format_args!("{abort}, with no retries left")));
    }
    say(format_args!("{abort}; retry {lost} of {}", options.retries));
    Ok(())
}

fn list() -> Result<u8> {
    match std::fs::read("/proc/tx/active") {
        Err(error) if error.kind() == ErrorKind::NotFound && raw::status().is_err() => {
            bail!(Error::NotSupported)
        }
        table => print(&table.context("cannot read /proc/tx/active")?),
    }
}

fn print(text: &[u8]) -> Result<u8> {
    io::stdout().write_all(text).context("cannot write to standard output")?;
    Ok(0)
}

/// One line in one write, so that it stays whole beside the command's output.
fn say(message: impl Display) {
    // A closed standard error must not change the outcome.
    let _ = io::stderr().write_all(format!("tx: {message}\n").as_bytes());
}
