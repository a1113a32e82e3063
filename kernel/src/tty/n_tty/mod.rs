//! The line discipline, `N_TTY`: what lies between the keys and the slaves' reads, and between their writes
//! and the master.

mod input;
mod output;

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_txn::Transaction;
use escrow_txn::queue::Queue;
use linux_raw_sys::general::{ICANON, ISIG, IXON, NOFLSH, VINTR};

use self::input::Receiver;
use self::output::Writer;
use super::buffer::{self, Char, Input, Output};
use super::termios::Termios;
use super::{Tty, require_room_to_hold};
use crate::Result;
use crate::process::signal::Signal;

/// The most that waits to be read, and the longest line with its end.
pub const INPUT_CAPACITY: usize = 4096;
const OUTPUT_CAPACITY: usize = 16 << 10;

#[derive(Default)]
pub struct NTty {
    /// A copy of the committed version.
    termios: Termios,
    /// The line being edited. Each byte is with the columns that its echo took.
    line: Vec<(u8, u8)>,
    next_is_literal: bool,
    /// By the stop character.
    is_stopped: bool,
}

/// How many more keys the master may type.
pub fn input_room(tty: &Tty) -> usize {
    INPUT_CAPACITY.saturating_sub(tty.input.view(None).sum_shared(Input::len))
}

/// It is in no transaction, and so cannot fail.
fn add_input(tty: &Arc<Tty>, chars: Vec<Char>) {
    if !chars.is_empty() {
        let _ = Queue::<Input>::lock(tty, None).write(chars.into());
    }
}

impl NTty {
    /// For a master that cannot wait. The interrupt key makes its own room.
    pub fn accepts(&self, tty: &Tty, byte: u8) -> bool {
        let termios = &self.termios;
        input_room(tty) != 0 || termios.local(ISIG) && !termios.local(NOFLSH) && termios.is(VINTR, byte)
    }

    pub fn set_termios(&mut self, tty: &Arc<Tty>, termios: Termios) {
        self.termios = termios;
        self.is_stopped &= termios.input(IXON);
        if !termios.local(ICANON) {
            self.next_is_literal = false;
            add_input(tty, self.take_line().collect());
        }
    }

    fn take_line(&mut self) -> impl Iterator<Item = Char> {
        self.line.drain(..).map(|(byte, _)| Char::Plain(byte))
    }

    /// Gives the signals that the foreground is to get.
    pub fn receive(&mut self, tty: &Arc<Tty>, keys: &[u8]) -> Vec<Signal> {
        let output = tty.output.view(None);
        let (column, backlog) = (buffer::column(&output), output.sum_shared(Output::len));
        drop(output);
        // An echo cannot wait, so it is lost once the master is far behind.
        let echo = Writer::new(self.termios, column, (4 * OUTPUT_CAPACITY).saturating_sub(backlog));
        let mut receiver = Receiver { ldisc: self, chars: Vec::new(), discards_input: false, echo };
        let signals = keys.iter().filter_map(|&key| receiver.receive(key)).collect();
        let _ = Queue::<Output>::lock(tty, None).write(receiver.echo.finish());
        if receiver.discards_input {
            let _ = buffer::flush(Queue::<Input>::lock(tty, None));
        }
        add_input(tty, receiver.chars);
        signals
    }

    /// The unfinished line is input already to a transaction that has left canonical mode.
    fn line_len_for(&self, termios: &Termios) -> usize {
        if termios.local(ICANON) { 0 } else { self.line.len() }
    }

    /// The characters that reads can take, with each end of file.
    pub fn input_len(&self, tty: &Tty, termios: &Termios) -> usize {
        tty.input.view(None).sum_shared(Input::len) + self.line_len_for(termios)
    }

    /// The bytes that reads can take.
    pub fn readable(&self, tty: &Tty, termios: &Termios) -> usize {
        let (input, is_byte) =
            (tty.input.view(None), |&&c: &&Char| c != Char::FileEnd || !termios.local(ICANON));
        input.parts().flat_map(Input::iter).filter(is_byte).count() + self.line_len_for(termios)
    }

    /// Takes up to `limit` bytes, and in canonical mode no more than a line. `None` if there was nothing, not
    /// even an end of file.
    pub fn read(
        &mut self,
        tty: &Arc<Tty>,
        transaction: Option<&Transaction>,
        limit: usize,
    ) -> Result<Option<Vec<u8>>> {
        let is_canonical = tty.termios.peek(transaction, |termios| termios.local(ICANON));
        if !is_canonical {
            add_input(tty, self.take_line().collect());
        }
        let input = Queue::<Input>::lock(tty, transaction);
        let is_end = |&(_, c): &(usize, &Char)| is_canonical && !matches!(c, Char::Plain(_));
        let count = match input.parts().flat_map(Input::iter).take(limit + 1).enumerate().find(is_end) {
            Some((index, &c)) if index < limit || c == Char::FileEnd => index + 1,
            _ => limit,
        };
        let byte = |&c: &Char| match c {
            Char::Plain(byte) | Char::LineEnd(byte) => Some(byte),
            Char::FileEnd => (!is_canonical).then_some(0),
        };
        let chars = buffer::read(input, count)?;
        Ok((!chars.is_empty()).then(|| chars.iter().filter_map(byte).collect()))
    }

    /// A transaction takes the unfinished line too, so that an abort gives it back.
    pub fn discard_input(&mut self, tty: &Arc<Tty>, transaction: Option<&Transaction>) -> Result<()> {
        add_input(tty, self.take_line().collect());
        buffer::flush(Queue::<Input>::lock(tty, transaction))
    }

    pub fn accepts_writes(&self, tty: &Tty, transaction: Option<&Transaction>) -> bool {
        let is_stopped = self.is_stopped && tty.termios.peek(transaction, |termios| termios.input(IXON));
        !is_stopped
            && !tty.is_suspended.glance(transaction)
            && tty.output.view(None).sum_shared(Output::len) < OUTPUT_CAPACITY
    }

    /// `EAGAIN` unless it [accepts writes](Self::accepts_writes).
    pub fn write(&self, tty: &Arc<Tty>, transaction: Option<&Transaction>, bytes: &[u8]) -> Result<()> {
        if !bytes.is_empty() && !self.accepts_writes(tty, transaction) {
            return Err(Errno::EAGAIN);
        }
        self.write_regardless(tty, transaction, bytes)
    }

    /// Not even a stopped terminal holds this up. It is lost if the master is far behind.
    pub fn write_regardless(
        &self,
        tty: &Arc<Tty>,
        transaction: Option<&Transaction>,
        bytes: &[u8],
    ) -> Result<()> {
        let (termios, mut output) =
            (tty.termios.glance(transaction), Queue::<Output>::lock(tty, transaction));
        let room = (4 * OUTPUT_CAPACITY).saturating_sub(output.sum_shared(Output::len));
        require_room_to_hold(&output, transaction)?;
        let mut writer = Writer::new(termios, buffer::column(&output), room);
        writer.write(bytes);
        output.write(writer.finish())
    }
}
