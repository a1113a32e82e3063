//! The area for restartable sequences that the C library has registered for this thread.

use crate::sys::Errno;
use crate::try_sys;

pub const SIGNATURE: u32 = 0x5305_3053;
pub const UNREGISTER: i32 = 1;

unsafe extern "C" {
    safe static __rseq_offset: isize;
}

/// It starts with the CPU's number twice, and then has the address of a critical section.
pub fn area() -> usize {
    let thread: usize;
    // SAFETY: a thread's block starts with its own address.
    unsafe { std::arch::asm!("mov {}, fs:0", out(reg) thread) };
    thread.wrapping_add_signed(__rseq_offset)
}

pub fn cpu() -> i32 {
    // SAFETY: the area lasts as long as the thread.
    unsafe { (area() as *const i32).add(1).read_volatile() }
}

pub fn control(flags: i32, signature: u32) -> Result<usize, Errno> {
    try_sys!(libc::SYS_rseq, area(), 32, flags, signature)
}
