//! Output processing (`OPOST`), and the column that it depends on.

use alloc::vec::Vec;

use linux_raw_sys::general::{OCRNL, OLCUC, ONLCR, ONLRET, ONOCR, OPOST, XTABS};

use crate::tty::buffer::Piece;
use crate::tty::termios::Termios;

const TAB_WIDTH: usize = 8;

/// Output on its way to the queue.
pub struct Writer {
    termios: Termios,
    pub column: usize,
    /// Once it holds this many bytes, further writes are lost.
    room: usize,
    bytes: Vec<u8>,
}

impl Writer {
    pub fn new(termios: Termios, column: usize, room: usize) -> Self {
        Self { termios, column, room, bytes: Vec::new() }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        let termios = &self.termios;
        if self.bytes.len() >= self.room {
            return;
        } else if !termios.output(OPOST) {
            return self.bytes.extend(bytes);
        }
        self.bytes.reserve(bytes.len());
        for &byte in bytes {
            let to_tab = TAB_WIDTH - self.column % TAB_WIDTH;
            let same = [if termios.output(OLCUC) { byte.to_ascii_uppercase() } else { byte }];
            let after_newline = if termios.output(ONLRET) { 0 } else { self.column };
            let (sent, column): (&[u8], _) = match byte {
                b'\n' if termios.output(ONLCR) => (b"\r\n", 0),
                b'\r' if termios.output(ONOCR) && self.column == 0 => (b"", 0),
                b'\r' if !termios.output(OCRNL) => (b"\r", 0),
                b'\r' | b'\n' => (b"\n", after_newline),
                b'\t' if termios.output(XTABS) => (&[b' '; TAB_WIDTH][..to_tab], self.column + to_tab),
                b'\t' => (&same, self.column + to_tab),
                b'\x08' => (&same, self.column.saturating_sub(1)),
                _ => (&same, self.column + usize::from(!byte.is_ascii_control() && !termios.continues(byte))),
            };
            self.column = column;
            self.bytes.extend(sent);
        }
    }

    pub fn finish(self) -> Piece<u8> {
        Piece { items: self.bytes, column: Some(self.column) }
    }
}
