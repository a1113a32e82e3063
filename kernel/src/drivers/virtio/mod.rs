//! What the virtio drivers share: the PCI transport, virtqueues, and requests that sleep.

mod pci;
mod request_queue;
mod ring;

use core::fmt;

pub use pci::VirtioPci;
pub use request_queue::RequestQueue;
pub use ring::{Chain, Doorbell, InBuf, OutBuf, Request, Virtqueue};

use super::pci::Function;

/// The kinds that have a driver.
#[derive(Clone, Copy, Debug)]
pub enum DeviceType {
    Net,
    Block,
    Console,
    Rng,
    NineP,
}

impl DeviceType {
    pub fn of(function: Function) -> Option<Self> {
        const VENDOR: u16 = 0x1af4;
        let number = match function.ids() {
            // A transitional device, which also has the legacy interface.
            (VENDOR, 0x1000..0x1040) => function.subsystem_id(),
            (VENDOR, device @ 0x1040..0x1080) => device - 0x1040,
            _ => return None,
        };
        match number {
            1 => Some(Self::Net),
            2 => Some(Self::Block),
            3 => Some(Self::Console),
            4 => Some(Self::Rng),
            9 => Some(Self::NineP),
            _ => None,
        }
    }
}

/// What the device lacks.
pub struct ProbeError(pub &'static str);

impl fmt::Display for ProbeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it lacks {}", self.0)
    }
}
