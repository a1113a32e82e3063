//! What becomes of each key: flow control, signals, editing and echo.

use alloc::vec::Vec;

use linux_raw_sys::general::*;

use super::output::Writer;
use super::{INPUT_CAPACITY, NTty};
use crate::process::signal::Signal;
use crate::tty::buffer::Char;

/// What some keys have done so far.
pub struct Receiver<'a> {
    pub ldisc: &'a mut NTty,
    /// New input for the slaves.
    pub chars: Vec<Char>,
    /// The input that came before these keys is to go.
    pub discards_input: bool,
    pub echo: Writer,
}

impl Receiver<'_> {
    /// Gives the signal that the foreground is to get.
    pub fn receive(&mut self, mut byte: u8) -> Option<Signal> {
        let termios = self.ldisc.termios;
        if termios.input(ISTRIP) {
            byte &= 0x7f;
        }
        if termios.input(IUCLC) && termios.local(IEXTEN) {
            byte.make_ascii_lowercase();
        }
        if core::mem::take(&mut self.ldisc.next_is_literal) {
            self.append(byte);
            return None;
        }
        if termios.input(IXON) && (termios.is(VSTART, byte) || termios.is(VSTOP, byte)) {
            self.ldisc.is_stopped = !termios.is(VSTART, byte);
            return None;
        }
        let signal = [(VINTR, Signal::INT), (VQUIT, Signal::QUIT), (VSUSP, Signal::TSTP)]
            .into_iter()
            .find_map(|(index, signal)| (termios.local(ISIG) && termios.is(index, byte)).then_some(signal));
        self.ldisc.is_stopped &= signal.is_none() && !termios.input(IXANY);
        match byte {
            _ if signal.is_some() => {
                if !termios.local(NOFLSH) {
                    self.ldisc.line.clear();
                    self.chars.clear();
                    self.discards_input = true;
                }
                self.echo(byte);
            }
            b'\r' if termios.input(IGNCR) => {}
            b'\r' if termios.input(ICRNL) && !termios.local(ICANON) => {
                self.echo_as_is(b"\n");
                self.chars.push(Char::Plain(b'\n'));
            }
            b'\r' if termios.input(ICRNL) => self.edit(b'\n'),
            b'\n' if termios.input(INLCR) => self.edit(b'\r'),
            _ => self.edit(byte),
        }
        signal
    }

    fn edit(&mut self, byte: u8) {
        let termios = self.ldisc.termios;
        let is_extension = |index| termios.local(IEXTEN) && termios.is(index, byte);
        match byte {
            _ if !termios.local(ICANON) => {
                self.echo(byte);
                self.chars.push(Char::Plain(byte));
            }
            _ if termios.is(VERASE, byte) => self.erase_character(termios.local(ECHOE)),
            _ if termios.is(VKILL, byte) => self.erase_line(),
            _ if is_extension(VWERASE) => self.erase_word(),
            _ if is_extension(VLNEXT) => {
                self.ldisc.next_is_literal = true;
                self.echo_as_is(if termios.local(ECHOCTL) { b"^\x08" } else { b"" });
            }
            _ if is_extension(VREPRINT) && termios.local(ECHO) => {
                self.echo(byte);
                self.echo_as_is(b"\n");
                core::mem::take(&mut self.ldisc.line).into_iter().for_each(|(byte, _)| self.append(byte));
            }
            b'\n' => {
                if termios.local(ECHO) || termios.local(ECHONL) {
                    self.echo.write(b"\n");
                }
                self.release_line(Char::LineEnd(byte));
            }
            _ if termios.is(VEOF, byte) => self.release_line(Char::FileEnd),
            _ if termios.is(VEOL, byte) || is_extension(VEOL2) => {
                self.echo(byte);
                self.release_line(Char::LineEnd(byte));
            }
            _ => self.append(byte),
        }
    }

    fn append(&mut self, byte: u8) {
        let column = self.echo.column;
        self.echo(byte);
        if self.ldisc.line.len() + 1 < INPUT_CAPACITY {
            self.ldisc.line.push((byte, self.echo.column.saturating_sub(column) as u8));
        }
    }

    fn release_line(&mut self, end: Char) {
        self.chars.extend(self.ldisc.take_line().chain([end]));
    }

    /// Where the last character of the line begins.
    fn last_character(&self) -> Option<usize> {
        self.ldisc.line.iter().rposition(|&(byte, _)| !self.ldisc.termios.continues(byte))
    }

    fn erase_character(&mut self, rubs_out: bool) {
        let Some(start) = self.last_character() else { return };
        let (byte, columns) = self.ldisc.line[start];
        self.ldisc.line.truncate(start);
        if rubs_out {
            (0..columns).for_each(|_| self.echo_as_is(if byte == b'\t' { b"\x08" } else { b"\x08 \x08" }));
        } else {
            self.echo(self.ldisc.termios.character(VERASE));
        }
    }

    fn erase_word(&mut self) {
        let is_in_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii();
        for wanted in [false, true] {
            while self.last_character().is_some_and(|start| is_in_word(self.ldisc.line[start].0) == wanted) {
                self.erase_character(true);
            }
        }
    }

    fn erase_line(&mut self) {
        if self.ldisc.termios.local(ECHOK | ECHOKE | ECHOE) {
            while self.last_character().is_some() {
                self.erase_character(true);
            }
        } else if !self.ldisc.line.is_empty() {
            self.echo(self.ldisc.termios.character(VKILL));
            self.echo_as_is(if self.ldisc.termios.local(ECHOK) { b"\n" } else { b"" });
        }
        self.ldisc.line.clear();
    }

    fn echo(&mut self, byte: u8) {
        if self.ldisc.termios.local(ECHOCTL) && byte.is_ascii_control() && byte != b'\t' {
            self.echo_as_is(&[b'^', byte ^ 0x40]);
        } else {
            self.echo_as_is(&[byte]);
        }
    }

    fn echo_as_is(&mut self, bytes: &[u8]) {
        if self.ldisc.termios.local(ECHO) {
            self.echo.write(bytes);
        }
    }
}
