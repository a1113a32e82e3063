//! A device's interrupt. It goes to the first CPU, and only wakes a wait queue.

use alloc::sync::Arc;

use escrow_sync::WaitQueue;

use crate::cpu::{apic, interrupts};

/// The lines that ISA devices use. Line 0 is the timer's, and arrives on line 2.
const ISA_LINES: [u8; 14] = [1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];

/// A vector, which is never given back.
pub struct Irq(u8);

/// What a device writes, and where, to raise an interrupt.
pub struct MsiMessage {
    pub address: u32,
    pub data: u32,
}

impl Irq {
    /// `None` if no vector is left.
    pub fn request(wakes: Arc<WaitQueue>) -> Option<Self> {
        interrupts::allocate(wakes).map(Self)
    }

    pub fn msi_message(&self) -> MsiMessage {
        MsiMessage { address: apic::message_address(0), data: self.0.into() }
    }

    /// Has an ISA line raise it. `None` if there is no such line, or no I/O APIC.
    pub fn route_isa_line(&self, line: u8) -> Option<()> {
        ISA_LINES.contains(&line).then(|| apic::route_line(line, self.0))?
    }
}
