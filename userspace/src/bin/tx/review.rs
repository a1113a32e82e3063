//! Shows the changes to the user, and asks whether to commit them.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use libtx::{Action, raw};

use crate::attempt::{Attempt, Refusal};
use crate::listing::{Listing, Printer, Watchdog};
use crate::text::{Colour, paint, printable};
use crate::{diff, peers};

const PROMPT: &str = "Commit? y: yes, n: roll back, d: show the diff [y/N/d] ";
const PROMPT_POLL: Duration = Duration::from_secs(3600);

pub fn list(listing: &mut Listing, watchdog: &Watchdog, with_diff: bool) -> Result<(), Refusal> {
    let (mut printer, mut totals) = (Printer::new(watchdog), [0; 4]);
    listing.for_each(watchdog, |change, _| {
        let (column, colour, prefix) = match &change.action {
            Action::Added => (0, Colour::Green, "A".into()),
            Action::Modified => (1, Colour::Yellow, "M".into()),
            Action::Deleted => (2, Colour::Red, "D".into()),
            Action::Renamed { from } => (3, Colour::Cyan, format!("R {} ->", printable(from))),
        };
        totals[column] += 1;
        printer.print(&(paint(colour, format_args!("{prefix} {}", printable(&change.path))) + "\n"))
    })?;
    listing.mounts.iter().try_for_each(|change| printer.print(&crate::mounts::line(change)))?;
    raw::peers()?
        .iter()
        .try_for_each(|peer| printer.print(&(paint(Colour::Bold, peers::line(peer)) + "\n")))?;
    let [added, modified, deleted, renamed] = totals;
    printer.print(&format!("{added} added, {modified} modified, {deleted} deleted, {renamed} renamed\n"))?;
    printer.flush()?;
    if with_diff { show_diffs(listing, watchdog) } else { Ok(()) }
}

fn show_diffs(listing: &mut Listing, watchdog: &Watchdog) -> Result<(), Refusal> {
    let mut printer = Printer::new(watchdog);
    listing.for_each(watchdog, |change, renames| {
        diff::of(change, renames).map_or(Ok(()), |diff| printer.print(&diff).and_then(|()| printer.flush()))
    })
}

pub fn open_terminal() -> Result<File> {
    let terminal = File::options().read(true).write(true).open("/dev/tty");
    terminal.context("--ask needs a terminal, and --dry-run does not: cannot open /dev/tty")
}

/// Refuses unless the answer is yes.
pub fn ask(attempt: &Attempt, mut terminal: &File, listing: &mut Listing) -> Result<(), Refusal> {
    loop {
        terminal.write_all(PROMPT.as_bytes()).map_err(Refusal::own_failure)?;
        let answer = read_line(attempt, terminal);
        if !matches!(answer, Ok(Some(_))) {
            let _ = terminal.write_all(b"\n");
        }
        match answer?.unwrap_or_default().trim().to_lowercase().as_str() {
            "y" | "yes" => return Ok(()),
            "" | "n" | "no" => return Err(Refusal::own_failure("declined")),
            "d" | "diff" => show_diffs(listing, &Watchdog::new(attempt, attempt.options.timeout)?)?,
            _ => {}
        }
    }
}

/// `None` at the end of input. It also copes with a terminal that the command has left raw.
fn read_line(attempt: &Attempt, mut terminal: &File) -> Result<Option<String>, Refusal> {
    let (mut line, mut byte) = (String::new(), [0]);
    loop {
        if attempt.idle(PROMPT_POLL, Some(terminal.as_fd()))? {
            match terminal.read_exact(&mut byte).map(|()| byte[0]) {
                Ok(b'\n' | b'\r') => return Ok(Some(line)),
                Ok(byte) => line.push(byte.into()),
                Err(_) => return Ok(None),
            }
        }
    }
}
