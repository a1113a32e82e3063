//! Drivers for virtio devices on PCI, persistent memory, a screen and a keyboard. Most sleep, so they are used only from tasks.

mod block;
mod channel;
mod entropy;
mod keyboard;
mod nine_p;
pub(crate) mod nvdimm;
mod pci;
mod requests;
mod ring;
mod screen;
mod virtio;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use channel::HostChannel;
use escrow_store::{BlockDevice, PersistentMemory};
pub use keyboard::Keyboard;
pub use nine_p::NineP;
pub use screen::Screen;
use virtio::{Setup, SetupError};
use virtio_drivers::transport::DeviceType;

pub use crate::serial::write_serial;

/// Lists are in the order of PCI slots.
#[derive(Default)]
pub struct Devices {
    pub disks: Vec<Arc<dyn BlockDevice>>,
    /// In the order of their addresses.
    pub persistent_memory: Vec<Arc<dyn PersistentMemory>>,
    pub host_channel: Option<Arc<HostChannel>>,
    pub shares: Vec<Arc<NineP>>,
    pub entropy: Option<[u8; 32]>,
    pub window: Option<(Screen, Keyboard)>,
}

/// Finds and starts the devices. One that fails is logged and left out. A second call panics.
pub fn probe() -> Devices {
    static PROBED: AtomicBool = AtomicBool::new(false);
    assert!(!PROBED.swap(true, Relaxed), "the devices already have drivers");
    let window = Screen::find().and_then(|screen| Some((screen, Keyboard::find()?)));
    let persistent_memory = nvdimm::Nvdimm::all().map(|device| Arc::new(device) as _).collect();
    let mut devices = Devices { window, persistent_memory, ..Devices::default() };
    for (function, kind) in pci::virtio_functions() {
        if let Err(error) = devices.attach(function, kind) {
            log::error!("virtio {kind:?} device at {function}: {error}");
        }
    }
    devices
}

impl Devices {
    fn attach(&mut self, function: pci::Function, kind: DeviceType) -> Result<(), SetupError> {
        let setup = || Setup::new(function);
        match kind {
            DeviceType::Block => self.disks.push(Arc::new(block::Disk::new(setup()?)?)),
            DeviceType::_9P => self.shares.push(Arc::new(NineP::new(setup()?)?)),
            DeviceType::Console if self.host_channel.is_none() => {
                self.host_channel = Some(Arc::new(HostChannel::new(setup()?)?));
            }
            DeviceType::EntropySource if self.entropy.is_none() => {
                self.entropy = Some(entropy::read(setup()?)?);
            }
            _ => {}
        }
        Ok(())
    }
}
