//! A PS/2 keyboard. Its controller translates to scan code set 1.

use alloc::sync::Arc;

use escrow_sync::WaitQueue;
use x86_64::instructions::port::Port;

use crate::cpu::{apic, interrupts};

const DATA_PORT: u16 = 0x60;
/// Gives the status, and takes commands.
const CONTROL_PORT: u16 = 0x64;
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

fn status() -> u8 {
    // SAFETY: reading the status has no effect.
    unsafe { Port::new(CONTROL_PORT).read() }
}

impl Keyboard {
    pub(super) fn find() -> Option<Self> {
        if status() == NO_CONTROLLER {
            return None;
        }
        let keyboard = Self { events: Arc::default() };
        apic::route_line(INTERRUPT_LINE, interrupts::allocate(keyboard.events.clone())?)?;
        // SAFETY: this only configures the controller. A virtual one takes each byte at once.
        unsafe {
            Port::new(CONTROL_PORT).write(WRITE_SETTINGS);
            Port::new(DATA_PORT).write(SETTINGS);
        }
        Some(keyboard)
    }

    pub fn has_scan_code(&self) -> bool {
        status() & HAS_BYTE != 0
    }

    pub fn take_scan_code(&self) -> Option<u8> {
        // SAFETY: reading only takes the byte from the controller.
        self.has_scan_code().then(|| unsafe { Port::new(DATA_PORT).read() })
    }
}
