//! Drivers: safe code over the types of `escrow_hal::io`. Most of them sleep, so only threads use them.
//!
//! Nothing here names the rest of the kernel, so the self-test kernel can include this folder.

mod i8042;
mod nfit;
mod pci;
mod vga;
mod virtio;
mod virtio_9p;
mod virtio_blk;
mod virtio_console;
mod virtio_net;
mod virtio_rng;

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_fs_api::{BlockDevice, PersistentMemory};
use escrow_hal::io::PmemRegion;
use escrow_sync::SpinLock;
pub use i8042::Keyboard;
use spin::Once;
pub use vga::Screen;
use virtio::{DeviceType, ProbeError, VirtioPci};
pub use virtio_9p::Virtio9p;
use virtio_blk::VirtioBlk;
pub use virtio_console::VirtioConsole;
pub use virtio_net::Doorbells;
use virtio_net::VirtioNet;

/// Lists are in the order of PCI slots.
#[derive(Default)]
pub struct Devices {
    pub disks: Vec<Arc<dyn BlockDevice>>,
    /// In the order of their addresses.
    pub persistent_memory: Vec<Arc<dyn PersistentMemory>>,
    /// The channel to the launcher.
    pub console: Option<Arc<VirtioConsole>>,
    pub shares: Vec<Virtio9p>,
    /// Until the network stack takes them.
    pub networks: SpinLock<Vec<VirtioNet>>,
    pub entropy: Option<[u8; 32]>,
    pub window: Option<(Screen, Keyboard)>,
}

/// Devices that have addresses, and no drivers yet.
pub struct Enumerated {
    virtio: Vec<(pci::Function, DeviceType, Result<VirtioPci, ProbeError>)>,
    persistent_memory: Vec<PmemRegion>,
    has_vga: bool,
}

static DEVICES: Once<Devices> = Once::new();

/// Finds the devices and gives them addresses, before the other CPUs start. Each change to a BAR rebuilds QEMU's map
/// of memory, and in version 7.2 another CPU's access to any device can then go astray. A lost end of interrupt hangs it.
pub fn enumerate() -> Enumerated {
    assert!(!escrow_hal::cpu::others_started(), "BARs are set while one CPU runs");
    let functions = pci::scan_bus();
    let virtio = functions.iter().filter_map(|&it| Some((it, DeviceType::of(it)?, VirtioPci::new(it))));
    Enumerated {
        virtio: virtio.collect(),
        persistent_memory: nfit::regions(),
        has_vga: functions.iter().any(|function| function.class() == vga::PCI_CLASS),
    }
}

/// Starts the devices. One that fails is logged and left out.
pub fn probe(found: Enumerated) -> &'static Devices {
    let mut devices = Devices {
        window: found.has_vga.then(|| Some((Screen::new()?, Keyboard::probe()?))).flatten(),
        persistent_memory: found.persistent_memory.into_iter().map(|region| Arc::new(region) as _).collect(),
        ..Devices::default()
    };
    for (function, kind, transport) in found.virtio {
        if let Err(error) = transport.and_then(|transport| devices.bind(transport, kind)) {
            log::error!("virtio {kind:?} device at {function}: {error}");
        }
    }
    DEVICES.call_once(|| devices)
}

pub fn devices() -> &'static Devices {
    DEVICES.get().expect("devices are probed before any program runs")
}

impl Devices {
    fn bind(&mut self, transport: VirtioPci, kind: DeviceType) -> Result<(), ProbeError> {
        match kind {
            DeviceType::Block => self.disks.push(Arc::new(VirtioBlk::probe(transport)?)),
            DeviceType::NineP => self.shares.push(Virtio9p::probe(transport)?),
            DeviceType::Net => self.networks.lock().push(VirtioNet::probe(transport)?),
            DeviceType::Console if self.console.is_none() => {
                self.console = Some(Arc::new(VirtioConsole::probe(transport)?));
            }
            DeviceType::Rng if self.entropy.is_none() => {
                self.entropy = Some(virtio_rng::read_seed(transport)?)
            }
            DeviceType::Console | DeviceType::Rng => {}
        }
        Ok(())
    }
}
