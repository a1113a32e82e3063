//! Shows the changes to the user, and asks whether to commit them.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use libtx::{Action, Change};

use crate::attempt::{Attempt, Refusal};
use crate::diff;
use crate::text::{Colour, paint, printable, show};

const PROMPT: &str = "Commit? y: yes, n: roll back, d: show the diff [y/N/d] ";
const PROMPT_POLL: Duration = Duration::from_secs(3600);

pub fn list(changes: &[Change], with_diff: bool) {
    let (mut text, mut totals) = (String::new(), [0; 4]);
    for change in changes {
        let (column, colour, prefix) = match &change.action {
            Action::Added => (0, Colour::Green, "A".into()),
            Action::Modified => (1, Colour::Yellow, "M".into()),
            Action::Deleted => (2, Colour::Red, "D".into()),
            Action::Renamed { from } => (3, Colour::Cyan, format!("R {} ->", printable(from))),
        };
        totals[column] += 1;
        text += &(paint(colour, format_args!("{prefix} {}", printable(&change.path))) + "\n");
    }
    let [added, modified, deleted, renamed] = totals;
    show(&format!("{text}{added} added, {modified} modified, {deleted} deleted, {renamed} renamed\n"));
    if with_diff {
        diff::each(changes).for_each(|diff| show(&diff));
    }
}

pub fn open_terminal() -> Result<File> {
    let terminal = File::options().read(true).write(true).open("/dev/tty");
    terminal.context("--ask needs a terminal, and --dry-run does not: cannot open /dev/tty")
}

/// Refuses unless the answer is yes.
pub fn ask(attempt: &Attempt, mut terminal: &File, changes: &[Change]) -> Result<(), Refusal> {
    loop {
        terminal.write_all(PROMPT.as_bytes()).map_err(Refusal::own_failure)?;
        let answer = read_line(attempt, terminal);
        if !matches!(answer, Ok(Some(_))) {
            let _ = terminal.write_all(b"\n");
        }
        match answer?.unwrap_or_default().trim().to_lowercase().as_str() {
            "y" | "yes" => return Ok(()),
            "" | "n" | "no" => return Err(Refusal::own_failure("declined")),
            "d" | "diff" => diff::each(changes).for_each(|diff| show(&diff)),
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
