//! The types that keep drivers from memory that is not theirs.

use escrow_hal::io::{DmaBuffer, DmaSlice, IoMem, PmemRegion};
use escrow_sync::PAGE_SIZE;

use crate::paging::page_of;
use crate::{Outcome, Tests};

pub const TESTS: Tests =
    tests![only_device_memory_can_be_mapped, dma_buffers_are_zeroed_and_lie_within_a_frame];

fn only_device_memory_can_be_mapped() -> Outcome {
    const VGA: u64 = 0xb8000;
    let registers = IoMem::map(VGA, 16).ok_or("the VGA's memory is refused")?;
    check!(registers.slice(8, 8).is_some() && registers.slice(8, 9).is_none());
    check!(registers.slice(usize::MAX, 2).is_none());
    let page = page_of(&[]);
    let (ram, image, local_apic) = (DmaSlice::of_page(&page, 0..1).address(), 0x20_0000, 0xfee0_0000);
    check!([ram, image, local_apic, 1 << 52, u64::MAX].iter().all(|&start| IoMem::map(start, 4).is_none()));
    check!(IoMem::map(VGA, 2 << 20).is_none());
    // The direct map is fixed by now.
    check!(PmemRegion::map(1 << 36..1 << 37).is_none());
    Ok(())
}

fn dma_buffers_are_zeroed_and_lie_within_a_frame() -> Outcome {
    for size in (1..PAGE_SIZE).step_by(61).chain([PAGE_SIZE]).flat_map(|size| [size; 2]) {
        let (mut buffer, mut bytes) = (DmaBuffer::new(size), [1; PAGE_SIZE]);
        let address = buffer.slice(0..size).address() as usize;
        check!(address.is_multiple_of(16) && address % PAGE_SIZE + size <= PAGE_SIZE && address < 1 << 32);
        buffer.read(0, &mut bytes[..size]);
        check!(bytes[..size].iter().all(|&byte| byte == 0));
        // The next one of this size takes the same block.
        buffer.write(0, &[0xff; PAGE_SIZE][..size]);
    }
    Ok(())
}
