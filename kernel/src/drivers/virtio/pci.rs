//! Virtio 1 over PCI: features, configuration, queues, and the device's one interrupt.

use alloc::sync::Arc;

use escrow_hal::io::{IoMem, Irq, Word};
use escrow_sync::WaitQueue;

use super::super::pci::Function;
use super::{ProbeError, Request, Virtqueue};

const F_INDIRECT_DESC: u64 = 1 << 28;
const F_VERSION_1: u64 = 1 << 32;

const STATUS_ACKNOWLEDGE: u8 = 1;
const STATUS_DRIVER: u8 = 2;
const STATUS_DRIVER_OK: u8 = 4;
const STATUS_FEATURES_OK: u8 = 8;

const VENDOR_CAPABILITY: u8 = 9;
const COMMON_CFG: u8 = 1;
const NOTIFY_CFG: u8 = 2;
const DEVICE_CFG: u8 = 4;

// The registers of the common configuration.
const DEVICE_FEATURE_SELECT: usize = 0x00;
const DEVICE_FEATURE: usize = 0x04;
const DRIVER_FEATURE_SELECT: usize = 0x08;
const DRIVER_FEATURE: usize = 0x0c;
const DEVICE_STATUS: usize = 0x14;
const QUEUE_SELECT: usize = 0x16;
const QUEUE_SIZE: usize = 0x18;
const QUEUE_MSIX_VECTOR: usize = 0x1a;
const QUEUE_ENABLE: usize = 0x1c;
const QUEUE_NOTIFY_OFF: usize = 0x1e;
const QUEUE_ADDRESSES: usize = 0x20;
const COMMON_LEN: usize = 0x38;

/// A device being started. Once started it is never reset.
pub struct VirtioPci {
    common: IoMem,
    notify: IoMem,
    notify_multiplier: usize,
    /// Some kinds of device have none.
    config: Option<IoMem>,
    events: Arc<WaitQueue>,
}

/// Maps the structure that a capability describes, and returns where that capability is.
fn map_structure(function: Function, kind: u8) -> Option<(IoMem, u8)> {
    let mut capabilities = function.capabilities(VENDOR_CAPABILITY);
    let (at, _) = capabilities.find(|&(at, header)| header >> 24 == kind.into() && at <= u8::MAX - 16)?;
    let [bar, offset, len] = [4, 8, 12].map(|field| function.read(at + field));
    Some((function.map_bar(bar as u8, offset, len as usize)?, at))
}

impl VirtioPci {
    /// Enables the device, and resets it.
    pub fn new(function: Function) -> Result<Self, ProbeError> {
        function.enable();
        let common = map_structure(function, COMMON_CFG).and_then(|(common, _)| common.slice(0, COMMON_LEN));
        let (common, (notify, at)) =
            common.zip(map_structure(function, NOTIFY_CFG)).ok_or(ProbeError("the modern interface"))?;
        common.write(DEVICE_STATUS, 0_u8);
        common.write(DEVICE_STATUS, STATUS_ACKNOWLEDGE | STATUS_DRIVER);

        let events = Arc::new(WaitQueue::new());
        let irq = Irq::request(events.clone()).ok_or(ProbeError("a free vector"))?;
        function.enable_msi_x(&irq).ok_or(ProbeError("MSI-X"))?;
        let config = map_structure(function, DEVICE_CFG).map(|(config, _)| config);
        Ok(Self { common, notify, notify_multiplier: function.read(at + 16) as usize, config, events })
    }

    fn status(&self) -> u8 {
        self.common.read(DEVICE_STATUS)
    }

    /// Agrees on features, and returns those of `wanted` that the device has.
    pub fn negotiate(&mut self, wanted: u64) -> Result<u64, ProbeError> {
        let (required, mut agreed) = (F_VERSION_1 | F_INDIRECT_DESC, 0);
        for half in 0..2_u32 {
            self.common.write(DEVICE_FEATURE_SELECT, half);
            let bits = self.common.read::<u32>(DEVICE_FEATURE) & ((wanted | required) >> (32 * half)) as u32;
            self.common.write(DRIVER_FEATURE_SELECT, half);
            self.common.write(DRIVER_FEATURE, bits);
            agreed |= u64::from(bits) << (32 * half);
        }
        self.common.write(DEVICE_STATUS, self.status() | STATUS_FEATURES_OK);
        if agreed & required != required || self.status() & STATUS_FEATURES_OK == 0 {
            return Err(ProbeError("virtio 1 with indirect descriptors"));
        }
        Ok(agreed & wanted)
    }

    /// A field, of up to 32 bits, of the configuration that this kind of device has.
    pub fn config<T: Word>(&self, offset: usize) -> Result<T, ProbeError> {
        let field = self.config.and_then(|config| config.slice(offset, size_of::<T>()));
        field.map(|field| field.read(0)).ok_or(ProbeError("part of its configuration"))
    }

    /// Sets up a queue for `size` requests: a power of two, up to 256.
    pub fn queue<R: Request>(&mut self, index: u16, size: usize) -> Result<Virtqueue<R>, ProbeError> {
        let common = &self.common;
        common.write(QUEUE_SELECT, index);
        if usize::from(common.read::<u16>(QUEUE_SIZE)) < size {
            return Err(ProbeError("a long enough queue"));
        }
        let offset = usize::from(common.read::<u16>(QUEUE_NOTIFY_OFF)) * self.notify_multiplier;
        let doorbell = self.notify.slice(offset, size_of::<u16>()).ok_or(ProbeError("a doorbell"))?;
        let queue = Virtqueue::new(index, size, doorbell);
        common.write(QUEUE_SIZE, size as u16);
        common.write(QUEUE_MSIX_VECTOR, 0_u16);
        for (at, address) in (QUEUE_ADDRESSES..).step_by(8).zip(queue.addresses()) {
            common.write(at, address as u32);
            common.write(at + 4, (address >> 32) as u32);
        }
        common.write(QUEUE_ENABLE, 1_u16);
        Ok(queue)
    }

    /// Lets the device run. What it returns is woken whenever any of the queues finishes a request.
    pub fn start(self) -> Arc<WaitQueue> {
        self.common.write(DEVICE_STATUS, self.status() | STATUS_DRIVER_OK);
        self.events
    }
}
