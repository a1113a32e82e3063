//! NVDIMMs, as ACPI's NFIT lists them.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_hal::io::PmemRegion;

/// Maps all persistent memory, in the order of its addresses.
pub fn regions() -> Vec<PmemRegion> {
    let map = |range: Range<u64>| {
        PmemRegion::map(range.clone()).or_else(|| {
            log::error!("the NVDIMM at {range:#x?} cannot be mapped");
            None
        })
    };
    ranges(escrow_hal::acpi_table(b"NFIT").unwrap_or_default()).into_iter().filter_map(map).collect()
}

/// The physical ranges of persistent memory, in ascending order. `table` is what follows the NFIT's header.
fn ranges(table: &[u8]) -> Vec<Range<u64>> {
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
    ranges.sort_by_key(|range| range.start);
    ranges
}
