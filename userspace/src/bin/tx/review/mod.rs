//! Shows the changes to the user, and asks whether to commit them.

mod accounts;
mod details;
mod diff;
mod fold;
mod list;
mod notices;
mod printer;

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use self::accounts::Accounts;
use self::details::Details;
use self::notices::Notices;
use self::printer::Printer;
use crate::attempt::{Attempt, Refusal};
use crate::listing::{Listing, Watchdog};
use crate::options::Layout;

const PROMPT: &str = "Commit? y: yes, n: roll back, l: list all, d: show the diff [y/N/d] ";

/// What the JSON has beyond the kernel's list. It can be found out only while the transaction is open.
#[derive(Default)]
pub struct Findings {
    /// An object for each change, as text since that is far smaller.
    pub details: Vec<Box<str>>,
    pub notices: Vec<Value>,
}

pub fn inspect(listing: &mut Listing, watchdog: &Watchdog) -> Result<Findings, Refusal> {
    let (accounts, mut notices, mut all) = (read_accounts(listing), Notices::default(), Vec::new());
    listing.for_each(watchdog, |change, renames| {
        let details = Details::of(change, renames);
        notices.note(change, &details, &accounts);
        all.push(details.json().to_string().into());
        Ok(())
    })?;
    Ok(Findings { details: all, notices: notices.json() })
}

fn read_accounts(listing: &Listing) -> Accounts {
    Accounts::read(|file| listing.changed_accounts.iter().any(|path| path.as_os_str() == file))
}

pub fn user_name(uid: u32) -> String {
    Accounts::read(|_| false).user(uid)
}

/// The list, and the diff if it was asked for. With `terminal` they are paged.
pub fn show(listing: &mut Listing, watchdog: &Watchdog, terminal: Option<&File>) -> Result<(), Refusal> {
    let (options, mut printer) = (watchdog.attempt.options, Printer::new(watchdog, terminal));
    list::print(listing, watchdog, &mut printer, options.layout())?;
    if options.diff { show_diffs(listing, watchdog, &mut printer) } else { Ok(()) }
}

fn show_diffs(listing: &mut Listing, watchdog: &Watchdog, printer: &mut Printer) -> Result<(), Refusal> {
    let options = watchdog.attempt.options;
    listing.for_each(watchdog, |change, renames| {
        let is_only_counted =
            || options.layout() == Layout::Folded && Details::of(change, renames).is_identical;
        if printer.is_skipping || !options.filter.shows(change) || is_only_counted() {
            return Ok(());
        }
        diff::of(change, renames).map_or(Ok(()), |diff| printer.print(&diff).and_then(|()| printer.flush()))
    })
}

pub fn open_terminal() -> Result<File> {
    let terminal = File::options().read(true).write(true).open("/dev/tty");
    terminal.context("--ask needs a terminal, and --dry-run does not: cannot open /dev/tty")
}

/// Refuses unless the answer is yes.
pub fn ask(attempt: &Attempt, terminal: &File, listing: &mut Listing) -> Result<(), Refusal> {
    loop {
        let answer = prompt(attempt, terminal, PROMPT)?.unwrap_or_default();
        let watchdog = Watchdog::new(attempt, attempt.options.timeout)?;
        let printer = &mut Printer::new(&watchdog, Some(terminal));
        match answer.as_str() {
            "y" | "yes" => return Ok(()),
            "" | "n" | "no" => return Err(Refusal::own_failure("declined")),
            "d" | "diff" => show_diffs(listing, &watchdog, printer)?,
            "l" | "list" => list::print(listing, &watchdog, printer, Layout::Detailed)?,
            _ => {}
        }
    }
}

/// The answer in lower case, or `None` at the end of input.
fn prompt(attempt: &Attempt, mut terminal: &File, question: &str) -> Result<Option<String>, Refusal> {
    terminal.write_all(question.as_bytes()).map_err(Refusal::own_failure)?;
    let answer = read_line(attempt, terminal);
    if !matches!(answer, Ok(Some(_))) {
        let _ = terminal.write_all(b"\n");
    }
    Ok(answer?.map(|line| line.trim().to_lowercase()))
}

/// It also copes with a terminal that the command has left raw.
fn read_line(attempt: &Attempt, mut terminal: &File) -> Result<Option<String>, Refusal> {
    let (mut line, mut byte) = (String::new(), [0]);
    loop {
        if attempt.idle(Duration::MAX, Some(terminal.as_fd()))? {
            match terminal.read_exact(&mut byte).map(|()| byte[0]) {
                Ok(b'\n' | b'\r') => return Ok(Some(line)),
                Ok(byte) => line.push(byte.into()),
                Err(_) => return Ok(None),
            }
        }
    }
}
