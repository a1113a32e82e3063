//! What a driver needs in order to be safe code: registers, ports, DMA memory and interrupts.
//!
//! None of these types lets the CPU reach memory that Rust owns, or a device that this crate drives. There is no
//! IOMMU, so a device is trusted to keep to the buffers that it is given, for as long as they are lent.

mod dma;
mod irq;
mod mmio;
mod pmem;
mod port;

use alloc::vec::Vec;
use core::ops::Range;

pub use dma::{DmaBuffer, DmaSlice};
pub use irq::{Irq, MsiMessage};
pub use mmio::IoMem;
pub use pmem::PmemRegion;
pub use port::IoPort;
use spin::Once;
use zerocopy::{FromBytes, IntoBytes};

/// What one access moves.
pub trait Word: FromBytes + IntoBytes + Copy {}

impl Word for u8 {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}

/// The I/O APIC, the local APICs and the firmware's ROM.
const PLATFORM: Range<u64> = 0xfec0_0000..1 << 32;

/// RAM, and what the firmware keeps for itself.
static SYSTEM_MEMORY: Once<Vec<Range<u64>>> = Once::new();

pub(crate) fn init(system_memory: Vec<Range<u64>>) {
    SYSTEM_MEMORY.call_once(|| system_memory);
}

/// Whether a driver may have these physical addresses.
fn is_device_memory(range: &Range<u64>) -> bool {
    let is_apart = |other: &Range<u64>| range.end <= other.start || other.end <= range.start;
    !range.is_empty()
        && is_apart(&PLATFORM)
        && SYSTEM_MEMORY.get().is_some_and(|memory| memory.iter().all(is_apart))
}

/// The address of the word at `offset` among `len` bytes. Panics if it leaves them, or is not aligned.
#[inline]
fn word_at<T: Word>(start: *mut u8, len: usize, offset: usize) -> *mut T {
    let word = start.wrapping_add(offset).cast::<T>();
    assert!(offset < len && size_of::<T>() <= len - offset && word.is_aligned(), "no such word");
    word
}
