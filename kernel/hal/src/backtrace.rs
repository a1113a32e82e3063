//! Follows frame pointers. It takes no lock and uses no per-CPU data, so it works in a panic or an NMI.

use crate::memory::kernel_tables;

pub const MAX_FRAMES: usize = 64;

/// The return addresses from the frame at `frame` outwards.
///
/// # Safety
/// `frame` is the frame pointer of kernel code that stands still for as long as the iterator is used.
pub unsafe fn return_addresses(mut frame: u64) -> impl Iterator<Item = u64> {
    let next = move || {
        let readable = |address| kernel_tables::physical(address).is_some();
        if !frame.is_multiple_of(8) || !readable(frame) || !readable(frame.wrapping_add(8)) {
            return None;
        }
        // SAFETY: both words are mapped, on a stack that stays.
        let [caller, return_address] = unsafe { (frame as *const [u64; 2]).read_volatile() };
        frame = caller;
        (return_address != 0).then_some(return_address)
    };
    core::iter::from_fn(next).take(MAX_FRAMES)
}
