//! Persistent memory, as ACPI's NFIT lists it. It is in the direct map, and cached like any other memory.

use alloc::vec::Vec;
use core::arch::asm;
use core::ops::Range;

use escrow_fs_api::{CACHE_LINE, PersistentMemory};
use escrow_sync::{Page, racy};
use raw_cpuid::CpuId;

use crate::memory::{DIRECT_END, direct};

/// The physical ranges of persistent memory, in ascending order. `table` is what follows the NFIT's header.
pub(crate) fn ranges(table: &[u8]) -> Vec<Range<u64>> {
    const RESERVED_LEN: usize = 4;
    const ADDRESS_RANGE: [u8; 2] = [0, 0];
    /// 66F0D379-B4F3-4074-AC43-0D3318B78CDB
    const PERSISTENT: [u8; 16] = *b"\x79\xd3\xf0\x66\xf3\xb4\x74\x40\xac\x43\x0d\x33\x18\xb7\x8c\xdb";
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
    let (mut rest, mut ranges) = (table.get(RESERVED_LEN..).unwrap_or_default(), Vec::new());
    while let [_, _, low, high, ..] = *rest {
        let len = usize::from(u16::from_le_bytes([low, high]));
        let Some(entry) = rest.split_off(..len).filter(|_| len >= 4) else { break };
        if entry.len() >= 48 && entry[..2] == ADDRESS_RANGE && entry[16..32] == PERSISTENT {
            let start = number(&entry[32..40]);
            ranges.push(start..start.saturating_add(number(&entry[40..48])));
        }
    }
    ranges.retain(|range| range.start % CACHE_LINE as u64 == 0 && range.end <= DIRECT_END);
    ranges.sort_by_key(|range| range.start);
    ranges
}

/// The best instruction that the processor has for writing a line back.
#[derive(Clone, Copy)]
enum WriteBack {
    Clwb,
    Clflushopt,
    Clflush,
}

pub struct Nvdimm {
    physical: Range<u64>,
    write_back: WriteBack,
}

impl Nvdimm {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let write_back = match CpuId::new().get_extended_feature_info() {
            Some(features) if features.has_clwb() => WriteBack::Clwb,
            Some(features) if features.has_clflushopt() => WriteBack::Clflushopt,
            _ => WriteBack::Clflush,
        };
        let ranges = crate::firmware::get().persistent_memory.iter();
        ranges.map(move |physical| Self { physical: physical.clone(), write_back })
    }

    /// The address of `len` bytes at `offset`, to which no Rust reference ever exists.
    fn span(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset <= self.size() && len as u64 <= self.size() - offset, "range leaves the device");
        direct(self.physical.start + offset)
    }
}

impl PersistentMemory for Nvdimm {
    fn size(&self) -> u64 {
        self.physical.end - self.physical.start
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        // SAFETY: `span` checks the bounds, and the device overlaps nothing else.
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
