//! Physical memory and the kernel's half of the address space.
//!
//! | From | Holds |
//! |---|---|
//! | `0xffff_8000_0000_0000` | All of physical memory: the direct map |
//! | `0xffff_c000_0000_0000` | Stacks, large heap blocks and device registers, mapped page by page: the vmalloc space |
//! | `0xffff_ffff_8000_0000` | The kernel image |

pub mod fail_alloc;
pub(crate) mod frames;
pub(crate) mod heap;
pub(crate) mod kernel_tables;
mod stack;
pub(crate) mod vmalloc;

pub use frames::{
    PLENTY_SHARE, available_pages, free_pages, free_pages_on, has_plenty, min_available_pages, node_of,
    on_node, reserved_pages, total_pages, total_pages_on,
};
pub use heap::{spare_heap_pages, trim_heap};
pub(crate) use stack::Stack;
pub use stack::free_spare_stacks;

pub(crate) const PAGE: u64 = escrow_sync::PAGE_SIZE as u64;
const DIRECT_BASE: u64 = 0xffff_8000_0000_0000;
const MAPPED_BASE: u64 = 0xffff_c000_0000_0000;
/// The direct map has room for physical addresses below this.
pub(crate) const DIRECT_END: u64 = MAPPED_BASE - DIRECT_BASE;
pub(crate) const IMAGE_BASE: u64 = 0xffff_ffff_8000_0000;

#[cfg(target_os = "none")]
core::arch::global_asm!(include_str!("copy_forward.s"), include_str!("bytes.s"));

/// Where a physical address is in the direct map.
#[inline]
pub(crate) fn direct<T>(physical: u64) -> *mut T {
    (DIRECT_BASE + physical) as *mut T
}

/// The inverse of [`direct`].
#[inline]
pub(crate) fn physical_of_direct(address: *const u8) -> u64 {
    address as u64 - DIRECT_BASE
}
