//! What becomes of each key: flow control, signals, editing and echo.

use alloc::vec::Vec;

use linux_raw_sys::general::*;

use super::lane::Lane;
use super::modes::Modes;
use super::output::Output;
use crate::process::signal::Signal;

/// The most that waits to be read, and the longest line with its end.
pub const CAPACITY: usize = 4096;

#[derive(Default)]
pub struct Discipline {
    pub modes: Modes,
    /// What a read may take.
    pub input: Lane<Key>,
    pub output: Output,
    /// The line being edited. Each byte is with the columns that its echo took.
    line: Vec<(u8, u8)>,
    next_is_literal: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Key {
    Plain(u8),
    LineEnd(u8),
    #[default]
    FileEnd,
}

impl Discipline {
    pub fn room(&self) -> usize {
        CAPACITY.saturating_sub(self.input.len(0))
    }

    /// For a master that cannot wait. The interrupt key makes its own room.
    pub fn accepts(&self, byte: u8) -> bool {
        self.room() != 0 || self.modes.local(ISIG) && !self.modes.local(NOFLSH) && self.modes.is(VINTR, byte)
    }

    pub fn set_modes(&mut self, modes: Modes) {
        self.modes = modes;
        self.output.is_stopped &= modes.input(IXON);
        if !modes.local(ICANON) {
            self.next_is_literal = false;
            self.release_line(None);
        }
    }

    /// The bytes that reads can take.
    pub fn readable(&self, view: u64) -> usize {
        self.input.iter(view).filter(|&key| key != Key::FileEnd || !self.modes.local(ICANON)).count()
    }

    /// Takes up to `limit` bytes, and in canonical mode no more than a line.
    pub fn take(&mut self, view: u64, limit: usize) -> Vec<u8> {
        let is_canonical = self.modes.local(ICANON);
        let is_end = |key| is_canonical && !matches!(key, Key::Plain(_));
        let count = match self.input.iter(view).take(limit + 1).enumerate().find(|&(_, key)| is_end(key)) {
            Some((index, key)) if index < limit || key == Key::FileEnd => index + 1,
            _ => limit,
        };
        let byte = |key| match key {
            Key::Plain(byte) | Key::LineEnd(byte) => Some(byte),
            Key::FileEnd => (!is_canonical).then_some(0),
        };
        self.input.take(view, count).into_iter().filter_map(byte).collect()
    }

    /// A transaction takes the unfinished line too, so that an abort gives it back.
    pub fn discard_input(&mut self, view: u64) {
        self.release_line(None);
        self.input.take(view, usize::MAX);
    }

    /// Gives the signal that the foreground is to get.
    pub fn receive(&mut self, mut byte: u8) -> Option<Signal> {
        let modes = self.modes;
        if modes.input(ISTRIP) {
            byte &= 0x7f;
        }
        if modes.input(IUCLC) && modes.local(IEXTEN) {
            byte.make_ascii_lowercase();
        }
        if core::mem::take(&mut self.next_is_literal) {
            self.append(byte);
            return None;
        }
        if modes.input(IXON) && (modes.is(VSTART, byte) || modes.is(VSTOP, byte)) {
            self.output.is_stopped = !modes.is(VSTART, byte);
            return None;
        }
        let signal = [(VINTR, Signal::INT), (VQUIT, Signal::QUIT), (VSUSP, Signal::TSTP)]
            .into_iter()
            .find_map(|(index, signal)| (modes.local(ISIG) && modes.is(index, byte)).then_some(signal));
        self.output.is_stopped &= signal.is_none() && !modes.input(IXANY);
        match byte {
            _ if signal.is_some() => {
                if !modes.local(NOFLSH) {
                    self.discard_input(0);
                }
                self.echo(byte);
            }
            b'\r' if modes.input(IGNCR) => {}
            b'\r' if modes.input(ICRNL) && !modes.local(ICANON) => {
                self.echo_as_is(b"\n");
                self.input.extend(0, [Key::Plain(b'\n')]);
            }
            b'\r' if modes.input(ICRNL) => self.edit(b'\n'),
            b'\n' if modes.input(INLCR) => self.edit(b'\r'),
            _ => self.edit(byte),
        }
        signal
    }

    fn edit(&mut self, byte: u8) {
        let modes = self.modes;
        let is_extension = |index| modes.local(IEXTEN) && modes.is(index, byte);
        match byte {
            _ if !modes.local(ICANON) => {
                self.echo(byte);
                self.input.extend(0, [Key::Plain(byte)]);
            }
            _ if modes.is(VERASE, byte) => self.erase_character(modes.local(ECHOE)),
            _ if modes.is(VKILL, byte) => self.erase_line(),
            _ if is_extension(VWERASE) => self.erase_word(),
            _ if is_extension(VLNEXT) => {
                self.next_is_literal = true;
                self.echo_as_is(if modes.local(ECHOCTL) { b"^\x08" } else { b"" });
            }
            _ if is_extension(VREPRINT) && modes.local(ECHO) => {
                self.echo(byte);
                self.echo_as_is(b"\n");
                core::mem::take(&mut self.line).into_iter().for_each(|(byte, _)| self.append(byte));
            }
            b'\n' => {
                if modes.local(ECHO) || modes.local(ECHONL) {
                    self.output.echo(&modes, b"\n");
                }
                self.release_line(Some(Key::LineEnd(byte)));
            }
            _ if modes.is(VEOF, byte) => self.release_line(Some(Key::FileEnd)),
            _ if modes.is(VEOL, byte) || is_extension(VEOL2) => {
                self.echo(byte);
                self.release_line(Some(Key::LineEnd(byte)));
            }
            _ => self.append(byte),
        }
    }

    fn append(&mut self, byte: u8) {
        let column = self.output.column;
        self.echo(byte);
        if self.line.len() + 1 < CAPACITY {
            self.line.push((byte, self.output.column.saturating_sub(column) as u8));
        }
    }

    fn release_line(&mut self, end: Option<Key>) {
        self.input.extend(0, self.line.drain(..).map(|(byte, _)| Key::Plain(byte)).chain(end));
    }

    /// Where the last character of the line begins.
    fn last_character(&self) -> Option<usize> {
        self.line.iter().rposition(|&(byte, _)| !self.modes.continues(byte))
    }

    fn erase_character(&mut self, rubs_out: bool) {
        let Some(start) = self.last_character() else { return };
        let (byte, columns) = self.line[start];
        self.line.truncate(start);
        if rubs_out {
            (0..columns).for_each(|_| self.echo_as_is(if byte == b'\t' { b"\x08" } else { b"\x08 \x08" }));
        } else {
            self.echo(self.modes.character(VERASE));
        }
    }

    fn erase_word(&mut self) {
        let is_in_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii();
        for wanted in [false, true] {
            while self.last_character().is_some_and(|start| is_in_word(self.line[start].0) == wanted) {
                self.erase_character(true);
            }
        }
    }

    fn erase_line(&mut self) {
        if self.modes.local(ECHOK | ECHOKE | ECHOE) {
            while self.last_character().is_some() {
                self.erase_character(true);
            }
        } else if !self.line.is_empty() {
            self.echo(self.modes.character(VKILL));
            self.echo_as_is(if self.modes.local(ECHOK) { b"\n" } else { b"" });
        }
        self.line.clear();
    }

    fn echo(&mut self, byte: u8) {
        if self.modes.local(ECHOCTL) && byte.is_ascii_control() && byte != b'\t' {
            self.echo_as_is(&[b'^', byte ^ 0x40]);
        } else {
            self.echo_as_is(&[byte]);
        }
    }

    fn echo_as_is(&mut self, bytes: &[u8]) {
        if self.modes.local(ECHO) {
            self.output.echo(&self.modes, bytes);
        }
    }
}
