//! Copies to and from memory that another CPU, a program or a device may be using.
//!
//! A race on `ptr::copy` is undefined behaviour. These are assembly, which the compiler must take for relaxed
//! atomic accesses to each byte, so a race only mixes old bytes with new.

pub use routines::{copy, zero};

#[cfg(target_os = "none")]
mod routines {
    // The hardware layer's `memmove` and `memset`, under names that mean nothing to the compiler.
    unsafe extern "C" {
        /// # Safety
        /// Both ranges are valid, and others reach them only as this module does. They may overlap.
        #[link_name = "escrow_memmove"]
        pub fn copy(to: *mut u8, from: *const u8, len: usize);

        fn escrow_memset(to: *mut u8, byte: i32, len: usize);
    }

    /// # Safety
    /// As for [`copy`].
    #[inline]
    pub unsafe fn zero(to: *mut u8, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { escrow_memset(to, 0, len) }
    }
}

#[cfg(not(target_os = "none"))]
mod routines {
    /// # Safety
    /// Both ranges are valid, and others reach them only as this module does. They may overlap.
    pub unsafe fn copy(to: *mut u8, from: *const u8, len: usize) {
        let ahead = to.addr().wrapping_sub(from.addr());
        // Where `to` lies within the source, the end goes first, in steps that do not overlap.
        let step = if ahead == 0 { len } else { ahead.min(len) };
        let mut left = len;
        while left != 0 {
            let part = step.min(left);
            left -= part;
            // SAFETY: the part is within both ranges.
            unsafe { copy_forward(to.add(left), from.add(left), part) };
        }
    }

    /// # Safety
    /// As for [`copy`].
    pub unsafe fn zero(to: *mut u8, len: usize) {
        static ZEROS: [u8; 4096] = [0; 4096];
        for done in (0..len).step_by(ZEROS.len()) {
            // SAFETY: the part is within the caller's range.
            unsafe { copy_forward(to.add(done), ZEROS.as_ptr(), ZEROS.len().min(len - done)) };
        }
    }

    #[cfg(target_arch = "x86_64")]
    unsafe fn copy_forward(to: *mut u8, from: *const u8, len: usize) {
        // SAFETY: it touches only the two ranges, which the caller vouches for.
        unsafe {
            core::arch::asm!(
                "rep movsb",
                inout("rdi") to => _,
                inout("rsi") from => _,
                inout("rcx") len => _,
                options(nostack, preserves_flags),
            );
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    unsafe fn copy_forward(to: *mut u8, from: *const u8, len: usize) {
        use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
        for at in 0..len {
            // SAFETY: the byte is within both ranges, and a relaxed load suits even read-only memory.
            unsafe {
                let byte = (*from.add(at).cast::<AtomicU8>()).load(Relaxed);
                AtomicU8::from_ptr(to.add(at)).store(byte, Relaxed);
            }
        }
    }
}
