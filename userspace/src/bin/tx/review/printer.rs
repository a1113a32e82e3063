//! Buffered output to standard error, which gives up when the watchdog says so. With `--ask` it pages.
//!
//! The pager is built in, since any other would be a member: it would run from the files under review, and
//! what it wrote would be committed.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};

use super::prompt;
use crate::attempt::Refusal;
use crate::listing::Watchdog;
use crate::text::show;

const BUFFER: usize = 64 << 10;
const MORE: &str = "-- Enter: more, q: skip the rest -- ";

pub struct Printer<'a> {
    watchdog: &'a Watchdog<'a>,
    buffer: String,
    /// The terminal, and the lines of a page.
    pager: Option<(&'a File, usize)>,
    lines_on_page: usize,
    pub is_skipping: bool,
}

impl<'a> Printer<'a> {
    pub fn new(watchdog: &'a Watchdog<'a>, terminal: Option<&'a File>) -> Self {
        let page =
            |terminal| usize::from(rustix::termios::tcgetwinsize(terminal).ok()?.ws_row).checked_sub(2);
        let pager =
            terminal.filter(|_| io::stderr().is_terminal()).and_then(|it| Some((it, page(it)?.max(1))));
        Self { watchdog, buffer: String::new(), pager, lines_on_page: 0, is_skipping: false }
    }

    /// Adds a newline if `lines` does not end in one.
    pub fn print(&mut self, lines: &str) -> Result<(), Refusal> {
        for line in lines.split_terminator('\n') {
            if let Some((terminal, _)) =
                self.pager.filter(|&(_, page)| self.lines_on_page >= page && !self.is_skipping)
            {
                self.flush()?;
                self.is_skipping =
                    prompt(self.watchdog.attempt, terminal, MORE)?.is_none_or(|answer| answer == "q");
                self.lines_on_page = 0;
            }
            if !self.is_skipping {
                self.buffer.extend([line, "\n"]);
                self.lines_on_page += 1;
            }
        }
        if self.buffer.len() < BUFFER { Ok(()) } else { self.flush() }
    }

    pub fn flush(&mut self) -> Result<(), Refusal> {
        let (mut rest, mut is_mid_line) = (self.buffer.as_bytes(), false);
        while !rest.is_empty() {
            self.watchdog.check().inspect_err(|_| show(if is_mid_line { "\n" } else { "" }))?;
            match io::stderr().write(rest) {
                Ok(len @ 1..) => (is_mid_line, rest) = (rest[len - 1] != b'\n', &rest[len..]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // A closed standard error must not change the outcome.
                _ => break,
            }
        }
        self.buffer.clear();
        Ok(())
    }
}
