//! A VGA screen, in the text mode that the firmware has left it in.

use escrow_hal::io::{IoMem, IoPort};

pub const PCI_CLASS: u16 = 0x0300;
const TEXT_MEMORY: u64 = 0xb8000;
/// Takes a register's number in the low byte, and its value in the high.
const CRT_CONTROLLER: IoPort<u16> = IoPort::new(0x3d4);
const CURSOR_HIGH: u8 = 0x0e;
const CURSOR_LOW: u8 = 0x0f;

pub struct Screen(IoMem);

impl Screen {
    pub const ROWS: usize = 25;
    pub const COLUMNS: usize = 80;
    const CELLS: usize = Self::ROWS * Self::COLUMNS;

    pub(super) fn new() -> Option<Self> {
        IoMem::map(TEXT_MEMORY, 2 * Self::CELLS).map(Self)
    }

    /// `glyph` is in code page 437. `colours` has the background in its high half.
    pub fn draw(&self, cell: usize, glyph: u8, colours: u8) {
        self.0.write(2 * cell, u16::from_le_bytes([glyph, colours]));
    }

    /// `None` hides it.
    pub fn place_cursor(&self, cell: Option<usize>) {
        let [low, high] = (cell.unwrap_or(Self::CELLS) as u16).to_le_bytes();
        for register_and_value in [[CURSOR_HIGH, high], [CURSOR_LOW, low]] {
            CRT_CONTROLLER.write(u16::from_le_bytes(register_and_value));
        }
    }
}
