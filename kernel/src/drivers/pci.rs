//! PCI: configuration space, BARs, capabilities and MSI-X, on the first bus.

use alloc::vec::Vec;
use core::{fmt, iter};

use escrow_hal::io::{IoMem, IoPort, Irq};
use escrow_sync::SpinLock;

// Registers, each as the 32 bits that hold it.
const VENDOR_AND_DEVICE: u8 = 0x00;
const COMMAND_AND_STATUS: u8 = 0x04;
const CLASS: u8 = 0x08;
const HEADER_TYPE: u8 = 0x0c;
const FIRST_BAR: u8 = 0x10;
const SUBSYSTEM: u8 = 0x2c;
const CAPABILITY_LIST: u8 = 0x34;

const NO_VENDOR: u16 = 0xffff;
const COMMAND_MEMORY: u32 = 1 << 1;
const COMMAND_MASTER: u32 = 1 << 2;
const STATUS_CAPABILITIES: u32 = 1 << 20;
const MULTI_FUNCTION: u32 = 1 << 23;

const BARS: u8 = 6;
const BAR_IO: u32 = 1;
const BAR_64_BIT: u32 = 1 << 2;
const BAR_FLAGS: u32 = 0xf;
/// Below 4 GiB, and above all of q35's memory and configuration space there.
const MMIO_WINDOW: u32 = 0xc000_0000;
/// Far more than any BAR of a virtio device needs.
const MAX_BAR_SIZE: u32 = 128 << 10;

/// As many as fit in configuration space, so a list that loops ends.
const MAX_CAPABILITIES: usize = 48;
const CAPABILITY_MSI_X: u8 = 0x11;
const MSI_X_ENABLE: u32 = 1 << 31;

struct ConfigPorts {
    address: IoPort<u32>,
    data: IoPort<u32>,
}

static CONFIG: SpinLock<ConfigPorts> =
    SpinLock::new(ConfigPorts { address: IoPort::new(0xcf8), data: IoPort::new(0xcfc) });

/// One function of a device. It holds the slot above three bits of function.
#[derive(Clone, Copy)]
pub struct Function(u8);

pub fn scan_bus() -> Vec<Function> {
    let firsts = (0..=u8::MAX).step_by(8).map(Function).filter(Function::exists);
    let siblings = |first: Function| {
        let count = if first.read(HEADER_TYPE) & MULTI_FUNCTION == 0 { 1 } else { 8 };
        (0..count).map(move |number| Function(first.0 | number)).filter(Function::exists)
    };
    firsts.flat_map(siblings).collect()
}

impl Function {
    fn access<T>(self, offset: u8, work: impl FnOnce(&IoPort<u32>) -> T) -> T {
        let ports = CONFIG.lock();
        ports.address.write(u32::from_be_bytes([0x80, 0, self.0, offset & !3]));
        work(&ports.data)
    }

    pub fn read(self, offset: u8) -> u32 {
        self.access(offset, IoPort::read)
    }

    fn write(self, offset: u8, value: u32) {
        self.access(offset, |data| data.write(value));
    }

    fn exists(&self) -> bool {
        self.ids().0 != NO_VENDOR
    }

    /// The vendor's and the device's.
    pub fn ids(self) -> (u16, u16) {
        let both = self.read(VENDOR_AND_DEVICE);
        (both as u16, (both >> 16) as u16)
    }

    pub fn subsystem_id(self) -> u16 {
        (self.read(SUBSYSTEM) >> 16) as u16
    }

    /// The class above the subclass.
    pub fn class(self) -> u16 {
        (self.read(CLASS) >> 16) as u16
    }

    /// Where each capability of one kind is, with its first 32 bits.
    pub fn capabilities(self, id: u8) -> impl Iterator<Item = (u8, u32)> {
        let load =
            move |pointer: u32| Some(pointer as u8 & !3).filter(|&at| at != 0).map(|at| (at, self.read(at)));
        let has_any = self.read(COMMAND_AND_STATUS) & STATUS_CAPABILITIES != 0;
        let first = has_any.then(|| load(self.read(CAPABILITY_LIST))).flatten();
        let all = iter::successors(first, move |&(_, header)| load(header >> 8)).take(MAX_CAPABILITIES);
        all.filter(move |&(_, header)| header as u8 == id)
    }

    /// The address of a memory BAR, and how many registers it takes.
    fn bar(self, index: u8) -> Option<(u64, u8)> {
        let at = (index < BARS).then(|| FIRST_BAR + 4 * index)?;
        let low = Some(self.read(at)).filter(|low| low & BAR_IO == 0)?;
        let (high, width) = if low & BAR_64_BIT == 0 { (0, 1) } else { (self.read(at + 4), 2) };
        Some((u64::from(high) << 32 | u64::from(low & !BAR_FLAGS), width))
    }

    /// Gives an address to each memory BAR that the firmware has left without, and lets the device answer and do DMA.
    pub fn enable(self) {
        // Sizing a BAR of an enabled device would move it about.
        self.write(COMMAND_AND_STATUS, 0);
        let mut index = 0;
        while index < BARS {
            let bar = self.bar(index);
            if let Some((0, _)) = bar {
                let at = FIRST_BAR + 4 * index;
                self.write(at, u32::MAX);
                let size = (self.read(at) & !BAR_FLAGS).wrapping_neg();
                let address = MMIO_WINDOW + (u32::from(self.0) * 8 + u32::from(index)) * MAX_BAR_SIZE;
                self.write(at, if (1..=MAX_BAR_SIZE).contains(&size) { address } else { 0 });
            }
            index += bar.map_or(1, |(_, width)| width);
        }
        self.write(COMMAND_AND_STATUS, COMMAND_MEMORY | COMMAND_MASTER);
    }

    /// Maps `len` bytes at `offset` in a memory BAR.
    pub fn map_bar(self, index: u8, offset: u32, len: usize) -> Option<IoMem> {
        let (start, _) = self.bar(index).filter(|&(start, _)| start != 0)?;
        IoMem::map(start.checked_add(offset.into())?, len)
    }

    /// Has the device's first MSI-X entry raise `irq`. `None` if it has no MSI-X.
    pub fn enable_msi_x(self, irq: &Irq) -> Option<()> {
        let (at, header) = self.capabilities(CAPABILITY_MSI_X).next()?;
        let table = self.read(at.checked_add(4)?);
        let (entry, message) = (self.map_bar(table as u8 & 7, table & !7, 16)?, irq.msi_message());
        // The address in two halves, the data, and the mask.
        for (index, word) in [message.address, 0, message.data, 0].into_iter().enumerate() {
            entry.write(4 * index, word);
        }
        self.write(at, header | MSI_X_ENABLE);
        Some(())
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00:{:02x}.{}", self.0 >> 3, self.0 & 7)
    }
}
