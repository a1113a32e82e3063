//! Starting a virtio device: features, queues and its one interrupt.

use alloc::sync::Arc;
use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use escrow_sync::WaitQueue;
use virtio_drivers::transport::pci::bus::ConfigurationAccess;
use virtio_drivers::transport::pci::{PciTransport, VirtioPciError};
use virtio_drivers::transport::{DeviceStatus, Transport};
use virtio_drivers::{BufferDirection, Hal, PhysAddr};
use zerocopy::{FromBytes, IntoBytes};

use super::pci::{self, Function, Ports};
use super::ring::{Doorbell, Ring};
use crate::cpu::interrupts;
use crate::memory::frames::{self, Reserve};
use crate::memory::{direct, kernel_space, mapped};

const INDIRECT_DESCRIPTORS: u64 = 1 << 28;
const VERSION_1: u64 = 1 << 32;

const VENDOR_CAPABILITY: u8 = 9;
const COMMON_REGION: u8 = 1;
const NOTIFY_REGION: u8 = 2;

// Registers of the common region that the transport does not expose.
const QUEUE_SELECT: usize = 0x16;
const QUEUE_VECTOR: usize = 0x1a;
const QUEUE_NOTIFY_OFFSET: usize = 0x1e;

pub enum SetupError {
    Pci(VirtioPciError),
    Virtio(virtio_drivers::Error),
    Lacks(&'static str),
}

impl From<virtio_drivers::Error> for SetupError {
    fn from(error: virtio_drivers::Error) -> Self {
        Self::Virtio(error)
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pci(error) => error.fmt(f),
            Self::Virtio(error) => error.fmt(f),
            Self::Lacks(what) => write!(f, "it lacks {what}"),
        }
    }
}

/// A device being started. Once started it is never reset, and its rings are never freed.
pub struct Setup {
    transport: ManuallyDrop<PciTransport>,
    common: NonNull<u8>,
    doorbells: NonNull<u8>,
    doorbell_stride: usize,
    /// Woken whenever any of its queues finishes something.
    pub events: Arc<WaitQueue>,
}

// SAFETY: its registers are mapped on every CPU, and only its owner uses them.
unsafe impl Send for Setup {}

/// Maps one of the regions that virtio describes by a capability, and returns that capability's place.
fn map_region(function: Function, kind: u8) -> Result<(NonNull<u8>, u8), SetupError> {
    let at =
        pci::capability(function, |it| it.id == VENDOR_CAPABILITY && it.private_header >> 8 == kind.into())
            .ok_or(SetupError::Lacks("the modern interface"))?;
    let [bar, offset, len] = [4, 8, 12].map(|field| Ports.read_word(function, at + field));
    Ok((pci::map_bar(function, bar as u8, offset, len as usize), at))
}

impl Setup {
    pub fn new(function: Function) -> Result<Self, SetupError> {
        // The transport sizes a BAR four times. On an enabled device, each makes QEMU rebuild its memory map.
        pci::disable(function);
        pci::place_bars(function);
        let transport = PciTransport::new::<Dma, _>(&mut pci::root(), function).map_err(SetupError::Pci)?;
        let mut transport = ManuallyDrop::new(transport);
        pci::enable(function);
        transport.set_status(DeviceStatus::empty());
        transport.set_status(DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER);

        let events = Arc::new(WaitQueue::new());
        let vector = interrupts::allocate(events.clone()).ok_or(SetupError::Lacks("a free vector"))?;
        pci::route_interrupt(function, vector).ok_or(SetupError::Lacks("MSI-X"))?;
        let (common, _) = map_region(function, COMMON_REGION)?;
        let (doorbells, at) = map_region(function, NOTIFY_REGION)?;
        let doorbell_stride = Ports.read_word(function, at + 16) as usize;
        Ok(Self { transport, common, doorbells, doorbell_stride, events })
    }

    /// Agrees on features, and returns those of `wanted` that the device has.
    pub fn negotiate(&mut self, wanted: u64) -> Result<u64, SetupError> {
        let required = VERSION_1 | INDIRECT_DESCRIPTORS;
        let offered = self.transport.read_device_features();
        self.transport.write_driver_features(offered & (wanted | required));
        let status = self.transport.get_status();
        self.transport.set_status(status | DeviceStatus::FEATURES_OK);
        if offered & required != required || !self.transport.get_status().contains(DeviceStatus::FEATURES_OK)
        {
            return Err(SetupError::Lacks("virtio 1 with indirect descriptors"));
        }
        Ok(offered & wanted)
    }

    pub fn config<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T, SetupError> {
        Ok(self.transport.read_config_space(offset)?)
    }

    pub fn ring<T, const SIZE: usize>(&mut self, index: u16) -> Result<Ring<T, SIZE>, SetupError> {
        // SAFETY: these are registers of the common region, and the device names its own doorbell.
        let doorbell = unsafe {
            let register = |offset| self.common.add(offset).cast::<u16>();
            register(QUEUE_SELECT).write_volatile(index);
            register(QUEUE_VECTOR).write_volatile(0);
            let offset = usize::from(register(QUEUE_NOTIFY_OFFSET).read_volatile()) * self.doorbell_stride;
            Doorbell::new(self.doorbells.add(offset).cast(), index)
        };
        if self.transport.max_queue_size(index) < SIZE as u32 {
            return Err(SetupError::Lacks("a long enough queue"));
        }
        let ring = Ring::new(doorbell).ok_or(virtio_drivers::Error::DmaError)?;
        let [descriptors, available, used] = ring.areas();
        self.transport.queue_set(index, SIZE as u32, descriptors, available, used);
        Ok(ring)
    }

    /// Lets the device run, and returns what its interrupt wakes.
    pub fn finish(mut self) -> Arc<WaitQueue> {
        self.transport.finish_init();
        self.events
    }
}

/// How the transport reaches memory. Devices see physical memory as it is.
pub struct Dma;

// SAFETY: frames are zeroed, aligned and exclusive, and every address is translated by the page tables.
unsafe impl Hal for Dma {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        assert_eq!(pages, 1, "frames come one at a time");
        // Zero tells the caller that there is no memory.
        let frame = frames::allocate_zeroed(Reserve::Use).unwrap_or(0);
        (frame, NonNull::new(direct(frame)).expect("the direct map is not at zero"))
    }

    unsafe fn dma_dealloc(frame: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        // SAFETY: the caller got the frame from `dma_alloc`, and is done with it.
        unsafe { frames::free(frame) };
        0
    }

    unsafe fn mmio_phys_to_virt(physical: PhysAddr, size: usize) -> NonNull<u8> {
        mapped::device(physical, size)
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        kernel_space::physical(buffer.addr().get() as u64).expect("buffers are in kernel memory")
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
