//! The kernel's page tables.
//!
//! The top-level entries are fixed at boot, so every address space can copy them once. Tables below
//! them are never freed.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_sync::OutOfMemory;

use super::frames::{self, Reserve};
use super::{DIRECT_BASE, IMAGE_BASE, MAPPED_BASE, PAGE};
use crate::paging::pte::{self, ADDRESS, GLOBAL, HUGE, KERNEL_TABLE, PRESENT, TOP, USED, WRITABLE};
use crate::paging::tlb;

/// The page-aligned bounds of the kernel image's parts.
pub struct Image {
    pub start: u64,
    pub text_end: u64,
    pub rodata_end: u64,
    pub end: u64,
}

static ROOT: AtomicU64 = AtomicU64::new(0);

/// The physical address of the table that maps only the kernel.
pub fn root() -> u64 {
    ROOT.load(Relaxed)
}

/// # Safety
/// Called once, on the boot tables, after the frame pool is set up.
pub unsafe fn init(image: &Image, memory_end: u64) {
    const FIRMWARE_END: u64 = 1 << 32;
    let root = frames::allocate_zeroed(Reserve::Use).expect("too little memory");
    let slot = |address, level| {
        // SAFETY: the tables are new, and only this CPU runs.
        unsafe { pte::create(root, address, level, KERNEL_TABLE, Reserve::Use) }.expect("too little memory")
    };
    let (common, no_execute) = (PRESENT | GLOBAL | USED, pte::no_execute());
    // SAFETY: only this CPU runs, and RAM is within the direct map's room.
    unsafe { map_direct(root, &(0..memory_end.max(FIRMWARE_END))) }.expect("too little memory");
    for (part, rights) in [
        (image.start..image.text_end, 0),
        (image.text_end..image.rodata_end, no_execute),
        (image.rodata_end..image.end, WRITABLE | no_execute),
    ] {
        for address in part.step_by(PAGE as usize) {
            slot(address, 0).store((address - IMAGE_BASE) | common | rights, Relaxed);
        }
    }
    slot(MAPPED_BASE, 0);
    ROOT.store(root, Relaxed);
    // SAFETY: the new tables map the image and the direct map where the boot tables did.
    unsafe { tlb::load_root(root) };
}

/// Adds a physical range to the direct map, in huge pages. Address spaces that exist already may not see it.
///
/// # Safety
/// `root` is the kernel's, only this CPU runs, and the range ends by `DIRECT_END`.
pub unsafe fn map_direct(root: u64, range: &Range<u64>) -> Result<(), OutOfMemory> {
    let flags = PRESENT | GLOBAL | USED | HUGE | WRITABLE | pte::no_execute();
    for physical in (range.start & !(pte::span(1) - 1)..range.end).step_by(pte::span(1) as usize) {
        // SAFETY: nobody else writes the tables, and an entry that exists gets the value that it had.
        unsafe { pte::create(root, DIRECT_BASE + physical, 1, KERNEL_TABLE, Reserve::Use) }?
            .store(physical | flags, Relaxed);
    }
    Ok(())
}

/// The last-level entry for `address`.
///
/// # Safety
/// `address` is in the vmalloc space, whose lock the caller holds.
pub unsafe fn create_entry(address: u64) -> Result<&'static AtomicU64, OutOfMemory> {
    // SAFETY: the lock keeps other writers out, and kernel tables live for ever.
    unsafe { pte::create(root(), address, 0, KERNEL_TABLE, Reserve::Use) }
}

/// Where a kernel address is in physical memory, if it is mapped.
pub fn physical(address: u64) -> Option<u64> {
    let mut table = root();
    if table == 0 || address < DIRECT_BASE {
        return None;
    }
    for level in (0..=TOP).rev() {
        // SAFETY: kernel tables live for ever.
        let value = unsafe { pte::slot(table, address, level) }.load(Relaxed);
        if value & PRESENT == 0 {
            break;
        }
        table = value & ADDRESS;
        if level == 0 || value & HUGE != 0 {
            return Some(table + address % pte::span(level));
        }
    }
    None
}
