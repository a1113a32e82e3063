//! The way from the boot loader to the kernel's `main`.

#[cfg(target_os = "none")]
mod pvh;
#[cfg(target_os = "none")]
mod start;

use alloc::vec::Vec;
use core::ops::{Deref, Range};
use core::slice;

use crate::memory::{self, frames};

pub struct BootInfo {
    pub command_line: &'static str,
    pub initrd: Initrd,
}

/// The initial RAM disk, which is empty if the loader gave none. Dropping it frees its memory.
pub struct Initrd {
    bytes: Range<u64>,
    /// The usable memory that it keeps from the frame pool.
    frames: Vec<Range<u64>>,
}

impl Deref for Initrd {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let len = (self.bytes.end - self.bytes.start) as usize;
        // SAFETY: the loader filled this memory, and nothing else uses it before `drop`.
        unsafe { slice::from_raw_parts(memory::direct(self.bytes.start), len) }
    }
}

impl Drop for Initrd {
    fn drop(&mut self) {
        for range in self.frames.drain(..) {
            // SAFETY: these frames were kept out of the pool, and no borrow of them is left.
            unsafe { frames::donate(range) }
        }
    }
}

/// Names the kernel's `fn(BootInfo) -> !`. The crate must be `#![no_std]` and `#![no_main]`.
///
/// Built for the host, the program only says that it is a kernel.
#[macro_export]
macro_rules! entry {
    ($main:path) => {
        const _: () = {
            #[cfg(target_os = "none")]
            #[unsafe(no_mangle)]
            fn escrow_kernel_main(boot: $crate::BootInfo) -> ! {
                $main(boot)
            }

            #[cfg(not(target_os = "none"))]
            #[unsafe(export_name = "main")]
            extern "C" fn host_main() -> i32 {
                let _: fn($crate::BootInfo) -> ! = $main;
                $crate::explain_on_host();
                i32::from(!cfg!(test))
            }
        };
    };
}

#[cfg(not(target_os = "none"))]
pub fn explain_on_host() {
    std::eprintln!("this is a kernel: build it for x86_64-unknown-none and boot it in QEMU");
}
