//! Copies to and from user memory, through the active table.
//!
//! They never handle a fault. The caller maps the page and tries again, and until then any part of
//! the copy may have been done.

use core::arch::global_asm;
use core::ops::Range;

use escrow_sync::Page;

use super::USER_END;
use crate::cpu::features::HAS_SMAP;
use crate::paging::tlb;

/// An address that could not be reached. It is at least [`USER_END`] if the range leaves user memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub address: u64,
}

global_asm!(include_str!("../memory/copy_forward.s"), include_str!("copy.s"), has_smap = sym HAS_SMAP);

#[repr(C)]
struct Outcome {
    value: u64,
    faulted: u64,
}

impl Outcome {
    #[inline]
    fn result(self) -> Result<u64, Fault> {
        if self.faulted == 0 { Ok(self.value) } else { Err(Fault { address: self.value }) }
    }
}

unsafe extern "sysv64" {
    fn escrow_user_copy(to: *mut u8, from: *const u8, len: usize) -> Outcome;
    fn escrow_user_string(to: *mut u8, from: *const u8, limit: usize) -> Outcome;
    fn escrow_user_load(address: *const u8) -> Outcome;
    fn escrow_user_exchange(address: *mut u8, old: u32, new: u32) -> Outcome;
    fn escrow_user_fault();
}

/// Where to continue after a page fault at `rip`, if that is in one of the routines.
pub fn recovery_for(rip: u64) -> Option<u64> {
    let routines = escrow_user_copy as *const () as u64..escrow_user_fault as *const () as u64;
    routines.contains(&rip).then_some(routines.end)
}

/// Checks that a range is user memory, and readies this CPU to touch it.
#[inline]
fn checked(address: u64, len: usize) -> Result<*mut u8, Fault> {
    if len as u64 > USER_END.saturating_sub(address) {
        return Err(Fault { address: address.max(USER_END) });
    }
    tlb::stop_being_lazy();
    Ok(address as *mut u8)
}

#[inline]
pub fn read(address: u64, into: &mut [u8]) -> Result<(), Fault> {
    // SAFETY: one side is user memory, and the other is the slice.
    unsafe { escrow_user_copy(into.as_mut_ptr(), checked(address, into.len())?, into.len()) }
        .result()
        .map(drop)
}

#[inline]
pub fn write(address: u64, from: &[u8]) -> Result<(), Fault> {
    // SAFETY: one side is user memory, and the other is the slice.
    unsafe { escrow_user_copy(checked(address, from.len())?, from.as_ptr(), from.len()) }.result().map(drop)
}

/// Copies user memory to `range` of `page`. It panics if the range leaves the page.
#[inline]
pub fn read_to_page(address: u64, page: &Page, range: Range<usize>) -> Result<(), Fault> {
    let len = range.len();
    // SAFETY: one side is user memory, and `span` checks the other.
    unsafe { escrow_user_copy(page.span(range.start, len), checked(address, len)?, len) }.result().map(drop)
}

/// Copies `range` of `page` to user memory. It panics if the range leaves the page.
#[inline]
pub fn write_from_page(address: u64, page: &Page, range: Range<usize>) -> Result<(), Fault> {
    let len = range.len();
    // SAFETY: one side is user memory, and `span` checks the other.
    unsafe { escrow_user_copy(checked(address, len)?, page.span(range.start, len), len) }.result().map(drop)
}

/// Copies a C string, and returns its length, or `None` if `into` has no room for it and its NUL.
///
/// It touches no page after the one with the NUL, but may overwrite a few bytes of `into` after it.
#[inline]
pub fn read_string(address: u64, into: &mut [u8]) -> Result<Option<usize>, Fault> {
    let limit = into.len().min(USER_END.saturating_sub(address) as usize);
    // SAFETY: `limit` bytes fit both in user memory and in the slice.
    let len = unsafe { escrow_user_string(into.as_mut_ptr(), checked(address, limit)?, limit) }.result()?;
    match len as usize {
        len if len < limit => Ok(Some(len)),
        _ if limit == into.len() => Ok(None),
        _ => Err(Fault { address: address.max(USER_END) }),
    }
}

/// One load, which is atomic if the address is aligned.
#[inline]
pub fn load_u32(address: u64) -> Result<u32, Fault> {
    // SAFETY: the address is user memory.
    unsafe { escrow_user_load(checked(address, 4)?) }.result().map(|value| value as u32)
}

/// Atomically stores `new` if the value is `old`. Returns the value found.
#[inline]
pub fn compare_exchange_u32(address: u64, old: u32, new: u32) -> Result<u32, Fault> {
    // SAFETY: the address is user memory.
    unsafe { escrow_user_exchange(checked(address, 4)?, old, new) }.result().map(|value| value as u32)
}
