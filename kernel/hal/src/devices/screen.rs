//! A VGA screen, in the text mode that the firmware has left it in.

use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use x86_64::instructions::port::Port;

use super::pci;
use crate::memory::mapped;

const TEXT_MEMORY: u64 = 0xb8000;
/// Takes a register's number in the low byte, and its value in the high.
const CONTROLLER_PORT: u16 = 0x3d4;
const CURSOR_HIGH: u8 = 0x0e;
const CURSOR_LOW: u8 = 0x0f;
const VGA_CLASS: (u8, u8) = (3, 0);

pub struct Screen(AtomicPtr<u16>);

impl Screen {
    pub const ROWS: usize = 25;
    pub const COLUMNS: usize = 80;
    const CELLS: usize = Self::ROWS * Self::COLUMNS;

    pub(super) fn find() -> Option<Self> {
        let is_present =
            pci::root().enumerate_bus(0).any(|(_, info)| (info.class, info.subclass) == VGA_CLASS);
        is_present.then(|| Self(mapped::device(TEXT_MEMORY, 2 * Self::CELLS).cast::<u16>().as_ptr().into()))
    }

    /// `glyph` is in code page 437. `colours` has the background in its high half.
    pub fn draw(&self, cell: usize, glyph: u8, colours: u8) {
        assert!(cell < Self::CELLS);
        // SAFETY: the cell is within the mapped text memory, which nothing else refers to.
        unsafe { self.0.load(Relaxed).add(cell).write_volatile(u16::from_le_bytes([glyph, colours])) };
    }

    /// `None` hides it.
    pub fn place_cursor(&self, cell: Option<usize>) {
        let [low, high] = (cell.unwrap_or(Self::CELLS) as u16).to_le_bytes();
        for register_and_value in [[CURSOR_HIGH, high], [CURSOR_LOW, low]] {
            // SAFETY: these registers only say where the cursor shows.
            unsafe { Port::new(CONTROLLER_PORT).write(u16::from_le_bytes(register_and_value)) };
        }
    }
}
