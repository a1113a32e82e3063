//! `tx COMMAND`: a command and all its descendants as one transaction.

mod active;
mod after;
mod attempt;
mod data;
mod filter;
mod history;
mod listing;
mod mounts;
mod node;
mod options;
mod outcome;
mod peers;
mod queue;
mod renames;
mod review;
mod services;
mod signals;
mod text;
mod transaction;
mod watch;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use escrow_userspace::OWN_FAILURE;
use libtx::{Failure, raw};

use crate::attempt::{Attempt, Refusal};
use crate::history::History;
use crate::listing::Watchdog;
use crate::options::{HELP, Options, Request, Work};
use crate::outcome::{Ending, Outcome};
use crate::queue::{Action, Queue};
use crate::signals::Signals;
use crate::text::{printable, say};
use crate::transaction::{Files, transact};

fn main() -> ExitCode {
    let outcome = match options::parse(std::env::args_os().skip(1)) {
        Ok(Request::Run(options)) => run(*options),
        Ok(Request::Enqueue(scripts)) => enqueue(&scripts),
        Ok(Request::List) => list(),
        Ok(Request::History) => History::open().and_then(|history| print(history.describe()?.as_bytes())),
        Ok(Request::Forget(number)) => forget(number),
        Ok(Request::Help) => print(HELP.as_bytes()),
        Ok(Request::Version) => print(concat!("tx ", env!("CARGO_PKG_VERSION"), "\n").as_bytes()),
        Err(error) => Err(anyhow!("{error}; see `tx --help`")),
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        OWN_FAILURE
    }))
}

fn run(mut options: Options) -> Result<u8> {
    let outer = raw::status()?;
    if outer.is_some() {
        options.refuse_what_is_for_the_outermost()?;
    }
    if options.record {
        let history = History::open()?;
        if let Work::Undo { number, .. } = &mut options.work {
            *number = Some(history.find(*number)?);
        }
    }
    let terminal = options.asks().then(review::open_terminal).transpose()?;
    let create = |path| File::create(path).with_context(|| format!("cannot create {}", printable(path)));
    let json = options.json.as_ref().map(create).transpose()?;
    let signals = Signals::catch().context("cannot catch signals")?;
    let queue = match outer.filter(|_| !options.after.is_empty()) {
        Some(outer) => Queue::of_outermost(outer.id)?,
        None => Queue::new().context("cannot make the queue")?,
    };
    let attempt = Attempt::new(&options, &signals, queue, outer.is_some());

    let mut outcome = transact(&attempt, Files { terminal: terminal.as_ref(), json: json.as_ref() });
    if matches!(outcome.ending, Ending::Committed) {
        outcome.queue_statuses = after::run_queue(&outcome.queue, &options, &signals);
        verify(&options, &signals, &mut outcome)?;
    }
    if let Some(file) = json {
        // After a commit there is nothing left for the time-out to roll back.
        let timeout = options.timeout.filter(|_| matches!(outcome.ending, Ending::RolledBack(_)));
        let watchdog = Watchdog::new(&attempt, timeout).map_err(|refusal| anyhow!(refusal.reason))?;
        let written = outcome.write_json(file, &watchdog);
        written.with_context(|| format!("{}, but cannot write the JSON", outcome.ending.name()))?;
    }
    if attempt.nested && matches!(outcome.ending, Ending::RolledBack(_)) {
        // The exit of a mere member would count as its consent to commit.
        raw::xabort(true)?;
    }
    Ok(outcome.status())
}

/// The undo overrides later changes, since a restarted service has often written to its new files.
fn verify(options: &Options, signals: &Signals, outcome: &mut Outcome) -> Result<()> {
    let Some((script, number)) = options.verify.as_ref().zip(outcome.record) else { return Ok(()) };
    let status = *outcome.verified.insert(after::run_shell(script, signals));
    if status == 0 {
        return Ok(());
    }
    let reason = format!("the verification exited with status {status}");
    say(format_args!("{reason}; undoing record {number}"));
    let shell_script = |action: &Action| {
        if let Action::Shell(script) = action { Some(OsString::from(script)) } else { None }
    };
    let undo = Options {
        work: Work::Undo { number: Some(number), force: true },
        record: true,
        after: outcome.queue.iter().filter_map(shell_script).collect(),
        no_sync: options.no_sync,
        ..Options::default()
    };
    // Only a new signal stops the undo.
    signals.forget();
    let undone = transact(&Attempt::new(&undo, signals, Queue::new()?, false), Files::default());
    if matches!(undone.ending, Ending::Committed) {
        after::run_queue(&undone.queue, &undo, signals);
        say("undone");
        outcome.ending = Ending::Undone(Refusal { status, reason });
    } else {
        say(format_args!("the commit stands; `tx --undo {number}` tries again"));
    }
    Ok(())
}

fn enqueue(scripts: &[OsString]) -> Result<u8> {
    let outer = raw::status()?.context("--after needs a command, unless it is inside tx")?;
    let queue = Queue::of_outermost(outer.id)?;
    for script in scripts {
        queue.push(&Action::Shell(script.as_os_str().into())).context("cannot add to the queue")?;
    }
    Ok(0)
}

fn forget(number: Option<u64>) -> Result<u8> {
    match libtx::transact(|| History::open()?.forget(number)) {
        Ok(()) => Ok(0),
        Err(Failure::Closure(error)) => Err(error),
        Err(Failure::Transaction(error)) => Err(error.into()),
    }
}

fn list() -> Result<u8> {
    raw::status()?;
    print(&std::fs::read(active::PATH).with_context(|| format!("cannot read {}", active::PATH))?)
}

fn print(text: &[u8]) -> Result<u8> {
    io::stdout().write_all(text).context("cannot write to standard output")?;
    Ok(0)
}
