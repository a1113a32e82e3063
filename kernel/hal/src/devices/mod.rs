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

pub use channel::HostChannel;
use escrow_fs_api::{BlockDevice, PersistentMemory};
use escrow_sync::SpinLock;
pub use keyboard::Keyboard;
pub use nine_p::NineP;
pub use screen::Screen;
use virtio::{Setup, SetupError};
use virtio_drivers::transport::DeviceType;

pub use crate::serial::write_serial;

const DRIVEN: [DeviceType; 4] =
    [DeviceType::Block, DeviceType::_9P, DeviceType::Console, DeviceType::EntropySource];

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

type Found = Vec<(pci::Function, DeviceType, Result<Setup, SetupError>)>;

/// From [`find`] until [`probe`].
static FOUND: SpinLock<Option<Found>> = SpinLock::new(None);

/// Gives the devices their addresses, while one CPU runs. Each change to a BAR rebuilds QEMU's map of memory, and
/// in version 7.2 another CPU's access to any device can then go astray. A lost end of interrupt hangs it.
pub(crate) fn find() {
    let functions = pci::virtio_functions().into_iter().filter(|(_, kind)| DRIVEN.contains(kind));
    *FOUND.lock() = Some(functions.map(|(function, kind)| (function, kind, Setup::new(function))).collect());
}

/// Starts the devices. One that fails is logged and left out. A second call panics.
pub fn probe() -> Devices {
    let found = FOUND.lock().take().expect("the devices have no drivers yet");
    let window = Screen::find().and_then(|screen| Some((screen, Keyboard::find()?)));
    let persistent_memory = nvdimm::Nvdimm::all().map(|device| Arc::new(device) as _).collect();
    let mut devices = Devices { window, persistent_memory, ..Devices::default() };
    for (function, kind, setup) in found {
        if let Err(error) = setup.and_then(|setup| devices.attach(setup, kind)) {
            log::error!("virtio {kind:?} device at {function}: {error}");
        }
    }
    devices
}

impl Devices {
    fn attach(&mut self, setup: Setup, kind: DeviceType) -> Result<(), SetupError> {
        match kind {
            DeviceType::Block => self.disks.push(Arc::new(block::Disk::new(setup)?)),
            DeviceType::_9P => self.shares.push(Arc::new(NineP::new(setup)?)),
            DeviceType::Console if self.host_channel.is_none() => {
                self.host_channel = Some(Arc::new(HostChannel::new(setup)?));
            }
            DeviceType::EntropySource if self.entropy.is_none() => {
                self.entropy = Some(entropy::read(setup)?);
            }
            _ => {}
        }
        Ok(())
    }
}
