//! `/dev/tty1`, the virtual terminal: one whose master is the machine's screen and keyboard.

mod escapes;
mod glyphs;
mod grid;
mod keyboard;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use crate::drivers::{Keyboard, Screen};
use escrow_abi::Errno;
use escrow_fs_api::Device;
use escrow_hal::time;
use escrow_sync::Once;
use escrow_txn::queue::Queue;

use self::escapes::Interpreter;
use self::keyboard::Keys;
use super::Tty;
use super::buffer::{self, Output};
use super::termios::Winsize;
use crate::file::{FileOps, OpenFlags};
use crate::mm::no_memory;
use crate::process::Caller;
use crate::{Result, sched};

pub const DEVICE: Device = Device { major: 4, minor: 1 };
/// Between two drawings, so that endless output leaves the CPU to others.
const PAUSE_NANOS: u64 = 10_000_000;
const MAX_PER_DRAWING: usize = 64 << 10;

pub fn open(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    static TTY: Once<Arc<Tty>> = Once::new();
    let (screen, keyboard) = crate::drivers::devices().window.as_ref().ok_or(Errno::ENXIO)?;
    let start = || {
        let size = Winsize { rows: Screen::ROWS as u16, columns: Screen::COLUMNS as u16, pixels: [0; 2] };
        let tty = Tty::new(DEVICE, None, size, keyboard.events.clone(), None);
        let served = tty.clone();
        sched::spawn(move || serve(&served, screen, keyboard)).map(|()| tty).map_err(no_memory)
    };
    TTY.try_call_once(start)?.open_slave(caller, flags)
}

fn serve(tty: &Arc<Tty>, screen: &Screen, keyboard: &Keyboard) {
    let (mut parser, mut interpreter, mut keys) = (vte::Parser::new(), Interpreter::default(), Keys::new());
    let mut shown = vec![None; Screen::ROWS * Screen::COLUMNS];
    loop {
        let output = buffer::read(Queue::<Output>::lock(tty, None), MAX_PER_DRAWING).unwrap_or_default();
        parser.advance(&mut interpreter, &output);
        for (index, (&cell, shown)) in interpreter.grid.cells.iter().zip(&mut shown).enumerate() {
            if shown.replace(cell) != Some(cell) {
                screen.draw(index, cell.glyph, cell.colours);
            }
        }
        screen.place_cursor((!interpreter.hides_cursor).then(|| interpreter.grid.cursor()));

        let mut typed: Vec<u8> = core::mem::take(&mut interpreter.replies);
        while let Some(code) = keyboard.take_scan_code() {
            keys.decode(code, &mut typed);
        }
        for key in typed.into_iter().filter(|&key| tty.ldisc.lock().accepts(tty, key)) {
            tty.receive(&[key], None);
        }
        sched::sleep_until(time::now() + PAUSE_NANOS);
        let has_output = || !tty.output.view(None).is_empty();
        tty.events.wait(|| (has_output() || keyboard.has_scan_code()).then_some(()));
    }
}
