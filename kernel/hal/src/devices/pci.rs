//! PCI configuration space, on the first bus.

use alloc::vec::Vec;
use core::ptr::NonNull;

use virtio_drivers::transport::DeviceType;
pub use virtio_drivers::transport::pci::bus::DeviceFunction as Function;
use virtio_drivers::transport::pci::bus::{BarInfo, CapabilityInfo, Command, ConfigurationAccess, PciRoot};
use virtio_drivers::transport::pci::virtio_device_type;
use x86_64::instructions::port::Port;

use crate::cpu::apic;
use crate::memory::mapped;

const ADDRESS_PORT: u16 = 0xcf8;
const DATA_PORT: u16 = 0xcfc;
const FIRST_BAR: u8 = 0x10;
/// Below 4 GiB, and above all of q35's memory and configuration space there.
const DEVICE_WINDOW: u32 = 0xc000_0000;
/// Far more than any BAR of a virtio device needs.
const BAR_ROOM: u32 = 128 << 10;
const MSI_X: u8 = 0x11;
const MSI_X_ENABLE: u32 = 1 << 31;

/// Only `probe` uses the ports, and it runs once, so the two steps of an access need no lock.
pub struct Ports;

impl Ports {
    fn select(function: Function, offset: u8) -> Port<u32> {
        let Function { bus, device, function } = function;
        let address = u32::from_be_bytes([0x80, bus, device << 3 | function, offset & !3]);
        // SAFETY: selecting a register has no other effect.
        unsafe { Port::new(ADDRESS_PORT).write(address) };
        Port::new(DATA_PORT)
    }
}

impl ConfigurationAccess for Ports {
    fn read_word(&self, function: Function, offset: u8) -> u32 {
        // SAFETY: reading configuration space has no effect.
        unsafe { Self::select(function, offset).read() }
    }

    fn write_word(&mut self, function: Function, offset: u8, data: u32) {
        // SAFETY: only a device's driver writes its configuration.
        unsafe { Self::select(function, offset).write(data) }
    }

    unsafe fn unsafe_clone(&self) -> Self {
        Self
    }
}

pub fn root() -> PciRoot<Ports> {
    PciRoot::new(Ports)
}

pub fn virtio_functions() -> Vec<(Function, DeviceType)> {
    root()
        .enumerate_bus(0)
        .filter_map(|(function, info)| Some((function, virtio_device_type(&info)?)))
        .collect()
}

pub fn capability(function: Function, wanted: impl Fn(&CapabilityInfo) -> bool) -> Option<u8> {
    root().capabilities(function).find(wanted).map(|capability| capability.offset)
}

/// Gives an address to each memory BAR that the firmware has left without. The device is disabled.
pub fn place_bars(function: Function) {
    let first = u32::from(function.device << 3 | function.function) * 8;
    for (index, bar) in (0..).zip(root().bars(function).unwrap_or_default()) {
        if matches!(bar, Some(BarInfo::Memory { address: 0, size, .. }) if size <= BAR_ROOM.into()) {
            root().set_bar_32(function, index, DEVICE_WINDOW + (first + u32::from(index)) * BAR_ROOM);
        }
    }
}

/// Maps `len` bytes at `offset` in a memory BAR.
pub fn map_bar(function: Function, bar: u8, offset: u32, len: usize) -> NonNull<u8> {
    const IS_64_BIT: u32 = 0b100;
    let low = Ports.read_word(function, FIRST_BAR + 4 * bar);
    let high = if low & IS_64_BIT != 0 { Ports.read_word(function, FIRST_BAR + 4 * bar + 4) } else { 0 };
    mapped::device((u64::from(high) << 32 | u64::from(low & !0xf)) + u64::from(offset), len)
}

/// Stops the device from answering at its addresses.
pub fn disable(function: Function) {
    root().set_command(function, Command::empty());
}

pub fn enable(function: Function) {
    root().set_command(function, Command::MEMORY_SPACE | Command::BUS_MASTER);
}

/// Sends the device's first MSI-X message to the first CPU as `vector`. `None` if it has no MSI-X.
pub fn route_interrupt(function: Function, vector: u8) -> Option<()> {
    let at = capability(function, |capability| capability.id == MSI_X)?;
    let table = Ports.read_word(function, at + 4);
    let entry = map_bar(function, table as u8 & 7, table & !7, 16).cast::<u32>();
    // The address in two halves, the data, and the mask.
    for (index, word) in [apic::message_address(0), 0, vector.into(), 0].into_iter().enumerate() {
        // SAFETY: these are the four words of the table's first entry.
        unsafe { entry.add(index).write_volatile(word) };
    }
    Ports.write_word(function, at, Ports.read_word(function, at) | MSI_X_ENABLE);
    Some(())
}
