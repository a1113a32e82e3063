//! Memory-mapped registers.

use core::ptr::NonNull;

use super::{Word, is_device_memory, word_at};
use crate::memory::vmalloc;

/// x86-64 has no longer physical address.
const PHYSICAL_END: u64 = 1 << 52;

/// A device's registers, mapped uncached and for good. An access that leaves them, or is not aligned, panics.
#[derive(Clone, Copy)]
pub struct IoMem {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping is on every CPU, holds no Rust object, and is only reached by volatile accesses.
unsafe impl Send for IoMem {}
// SAFETY: as above.
unsafe impl Sync for IoMem {}

impl IoMem {
    /// Linux's `ioremap`. `None` if any of it is RAM, the firmware's, or an interrupt controller's.
    pub fn map(physical: u64, len: usize) -> Option<Self> {
        let end = physical.checked_add(len as u64).filter(|&end| end <= PHYSICAL_END)?;
        is_device_memory(&(physical..end)).then(|| Self { start: vmalloc::ioremap(physical, len), len })
    }

    /// `None` if the part leaves the registers.
    pub fn slice(&self, offset: usize, len: usize) -> Option<Self> {
        // SAFETY: the offset is within the mapping.
        (offset.checked_add(len)? <= self.len).then(|| Self { start: unsafe { self.start.add(offset) }, len })
    }

    #[inline]
    pub fn read<T: Word>(&self, offset: usize) -> T {
        // SAFETY: the word is aligned and mapped, and any bits are a `T`.
        unsafe { word_at::<T>(self.start.as_ptr(), self.len, offset).read_volatile() }
    }

    #[inline]
    pub fn write<T: Word>(&self, offset: usize, value: T) {
        // SAFETY: the word is aligned and mapped, and is no part of RAM.
        unsafe { word_at::<T>(self.start.as_ptr(), self.len, offset).write_volatile(value) }
    }
}
