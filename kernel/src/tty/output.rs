//! Output processing, and the column that it depends on.

use linux_raw_sys::general::{OCRNL, OLCUC, ONLCR, ONLRET, ONOCR, OPOST, XTABS};

use super::lane::Lane;
use super::modes::Modes;

const CAPACITY: usize = 16 << 10;
const TAB_WIDTH: usize = 8;

#[derive(Default)]
pub struct Output {
    pub bytes: Lane<u8>,
    pub column: usize,
    /// By the stop character, and by `tcflow`. Neither undoes the other.
    pub is_stopped: bool,
    pub is_suspended: bool,
}

impl Output {
    pub fn accepts_writes(&self) -> bool {
        !self.is_stopped && !self.is_suspended && self.bytes.len(0) < CAPACITY
    }

    /// An echo cannot wait, so it is lost once the master is far behind.
    pub fn echo(&mut self, modes: &Modes, bytes: &[u8]) {
        if self.bytes.len(0) < 4 * CAPACITY {
            self.write(modes, 0, bytes);
        }
    }

    pub fn write(&mut self, modes: &Modes, view: u64, bytes: &[u8]) {
        if !modes.output(OPOST) {
            return self.bytes.extend(view, bytes.iter().copied());
        }
        for &byte in bytes {
            let to_tab = TAB_WIDTH - self.column % TAB_WIDTH;
            let same = [if modes.output(OLCUC) { byte.to_ascii_uppercase() } else { byte }];
            let after_newline = if modes.output(ONLRET) { 0 } else { self.column };
            let (sent, column): (&[u8], _) = match byte {
                b'\n' if modes.output(ONLCR) => (b"\r\n", 0),
                b'\r' if modes.output(ONOCR) && self.column == 0 => (b"", 0),
                b'\r' if !modes.output(OCRNL) => (b"\r", 0),
                b'\r' | b'\n' => (b"\n", after_newline),
                b'\t' if modes.output(XTABS) => (&[b' '; TAB_WIDTH][..to_tab], self.column + to_tab),
                b'\t' => (&same, self.column + to_tab),
                b'\x08' => (&same, self.column.saturating_sub(1)),
                _ => (&same, self.column + usize::from(!byte.is_ascii_control() && !modes.continues(byte))),
            };
            self.column = column;
            self.bytes.extend(view, sent.iter().copied());
        }
    }
}
