//! A PS/2 keyboard, behind the i8042 controller, which translates to scan code set 1.

use alloc::sync::Arc;

use escrow_hal::io::{IoPort, Irq};
use escrow_sync::WaitQueue;

const DATA: IoPort<u8> = IoPort::new(0x60);
/// Gives the status, and takes commands.
const CONTROL: IoPort<u8> = IoPort::new(0x64);
const HAS_BYTE: u8 = 1;
const NO_CONTROLLER: u8 = 0xff;
const WRITE_SETTINGS: u8 = 0x60;
/// Interrupts on, self-test passed, mouse off, translation on.
const SETTINGS: u8 = 0b0110_0101;
const INTERRUPT_LINE: u8 = 1;

pub struct Keyboard {
    /// Woken when a scan code arrives.
    pub events: Arc<WaitQueue>,
}

impl Keyboard {
    pub(super) fn probe() -> Option<Self> {
        if CONTROL.read() == NO_CONTROLLER {
            return None;
        }
        let keyboard = Self { events: Arc::default() };
        Irq::request(keyboard.events.clone())?.route_isa_line(INTERRUPT_LINE)?;
        // A virtual controller takes each byte at once.
        CONTROL.write(WRITE_SETTINGS);
        DATA.write(SETTINGS);
        Some(keyboard)
    }

    pub fn has_scan_code(&self) -> bool {
        CONTROL.read() & HAS_BYTE != 0
    }

    pub fn take_scan_code(&self) -> Option<u8> {
        self.has_scan_code().then(|| DATA.read())
    }
}
