//! Persistent memory. It is in the direct map, and cached like any other memory.

use core::arch::asm;
use core::ops::Range;

use escrow_fs_api::{CACHE_LINE, PersistentMemory};
use escrow_sync::{Page, racy};
use raw_cpuid::CpuId;

use super::is_device_memory;
use crate::cpu;
use crate::memory::{DIRECT_END, direct, kernel_tables};

/// The best instruction that the processor has for writing a line back.
#[derive(Clone, Copy)]
enum WriteBack {
    Clwb,
    Clflushopt,
    Clflush,
}

pub struct PmemRegion {
    physical: Range<u64>,
    write_back: WriteBack,
}

impl PmemRegion {
    /// `None` if it starts within a cache line, is out of reach or is not a device's, or once the other CPUs have started.
    pub fn map(physical: Range<u64>) -> Option<Self> {
        let fits = physical.start.is_multiple_of(CACHE_LINE as u64) && physical.end <= DIRECT_END;
        if !fits || !is_device_memory(&physical) || cpu::others_started() {
            return None;
        }
        // SAFETY: only this CPU runs, and the range is within the direct map's room.
        unsafe { kernel_tables::map_direct(kernel_tables::root(), &physical) }.ok()?;
        let write_back = match CpuId::new().get_extended_feature_info() {
            Some(features) if features.has_clwb() => WriteBack::Clwb,
            Some(features) if features.has_clflushopt() => WriteBack::Clflushopt,
            _ => WriteBack::Clflush,
        };
        Some(Self { physical, write_back })
    }

    /// The address of `len` bytes at `offset`, to which no Rust reference ever exists.
    fn span(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset <= self.size() && len as u64 <= self.size() - offset, "range leaves the device");
        direct(self.physical.start + offset)
    }
}

impl PersistentMemory for PmemRegion {
    fn size(&self) -> u64 {
        self.physical.end - self.physical.start
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        // SAFETY: `span` checks the bounds, and no Rust object is on the device.
        unsafe { racy::copy(into.as_mut_ptr(), self.span(offset, into.len()), into.len()) }
    }

    fn write(&self, offset: u64, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { racy::copy(self.span(offset, from.len()), from.as_ptr(), from.len()) }
    }

    fn write_word(&self, offset: u64, word: u64) {
        assert!(offset.is_multiple_of(8), "the word is not aligned");
        // SAFETY: it is aligned and in bounds. As assembly, the store is whole and may race.
        unsafe {
            asm!("mov [{}], {}", in(reg) self.span(offset, 8), in(reg) word, options(nostack, preserves_flags))
        }
    }

    fn read_page(&self, offset: u64, page: &Page, len: usize) {
        // SAFETY: each `span` checks its bounds, and no page is on the device.
        unsafe { racy::copy(page.span(0, len), self.span(offset, len), len) }
    }

    fn write_page(&self, offset: u64, page: &Page, len: usize) {
        // SAFETY: as in `read_page`.
        unsafe { racy::copy(self.span(offset, len), page.span(0, len), len) }
    }

    fn flush(&self, bytes: Range<u64>) {
        let start = bytes.start - bytes.start % CACHE_LINE as u64;
        let len = (bytes.end - start) as usize;
        let first = self.span(start, len);
        for line in (0..len).step_by(CACHE_LINE).map(|offset| first.wrapping_add(offset)) {
            // SAFETY: the line is mapped, and the processor has the instruction, which changes no contents.
            unsafe {
                match self.write_back {
                    WriteBack::Clwb => asm!("clwb [{}]", in(reg) line, options(nostack, preserves_flags)),
                    WriteBack::Clflushopt => {
                        asm!("clflushopt [{}]", in(reg) line, options(nostack, preserves_flags))
                    }
                    WriteBack::Clflush => {
                        asm!("clflush [{}]", in(reg) line, options(nostack, preserves_flags))
                    }
                }
            }
        }
    }

    /// A thread that has changed CPUs since a flush ran a locked instruction on the way, which waited for it.
    fn fence(&self) {
        // SAFETY: it only waits.
        unsafe { asm!("sfence", options(nostack, preserves_flags)) }
    }
}
