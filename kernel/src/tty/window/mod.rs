//! `/dev/tty1`: a terminal whose master is the machine's screen and keyboard.

mod escapes;
mod glyphs;
mod grid;
mod keys;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use crate::drivers::{Keyboard, Screen};
use escrow_abi::Errno;
use escrow_fs_api::Device;
use escrow_hal::time;
use escrow_sync::{Once, SpinLock};

use self::escapes::Interpreter;
use self::keys::Keys;
use super::modes::WindowSize;
use super::{State, Terminal};
use crate::file::{FileOps, OpenFlags};
use crate::mm::no_memory;
use crate::process::Caller;
use crate::{Result, sched};

pub const DEVICE: Device = Device { major: 4, minor: 1 };
/// Between two drawings, so that endless output leaves the CPU to others.
const PAUSE_NANOS: u64 = 10_000_000;

pub fn open(caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    static TERMINAL: Once<Arc<Terminal>> = Once::new();
    let (screen, keyboard) = crate::drivers::devices().window.as_ref().ok_or(Errno::ENXIO)?;
    let start = || {
        let size = WindowSize { rows: Screen::ROWS as u16, columns: Screen::COLUMNS as u16, pixels: [0; 2] };
        let state = SpinLock::new(State { size, ..State::default() });
        let terminal = Arc::new(Terminal {
            _charge: None,
            device: DEVICE,
            born_in: 0,
            state,
            events: keyboard.events.clone(),
        });
        let served = terminal.clone();
        sched::spawn(move || serve(&served, screen, keyboard)).map(|()| terminal).map_err(no_memory)
    };
    TERMINAL.try_call_once(start)?.open_slave(caller, flags)
}

fn serve(terminal: &Arc<Terminal>, screen: &Screen, keyboard: &Keyboard) {
    let (mut parser, mut interpreter, mut keys) = (vte::Parser::new(), Interpreter::default(), Keys::new());
    let mut shown = vec![None; Screen::ROWS * Screen::COLUMNS];
    loop {
        let output = terminal.change(|state| state.discipline.output.bytes.take(0, usize::MAX));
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
        for key in typed.into_iter().filter(|&key| terminal.state.lock().discipline.accepts(key)) {
            terminal.type_keys(&[key], 0);
        }
        sched::sleep_until(time::now() + PAUSE_NANOS);
        let has_output = || terminal.state.lock().discipline.output.bytes.len(0) != 0;
        terminal.events.wait(|| (has_output() || keyboard.has_scan_code()).then_some(()));
    }
}
