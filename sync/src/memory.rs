//! Admission to the kernel's heap, and the reserve that write-back draws on.
//!
//! A heap allocation cannot fail, so whatever a program can make grow asks [`require`] first. Work that must
//! not fail later takes a [`Reservation`] now, and then runs [`with_reserve`].

use crate::page::source;
use crate::{OutOfMemory, PAGE_SIZE};

/// Whether the heap can grow by `bytes` and leave the reserves whole. It never sleeps, and reclaims nothing.
#[inline]
pub fn require(bytes: usize) -> Result<(), OutOfMemory> {
    if source().can_spare(bytes.div_ceil(PAGE_SIZE)) { Ok(()) } else { Err(OutOfMemory) }
}

/// In bytes.
pub fn total() -> usize {
    source().total_pages().saturating_mul(PAGE_SIZE)
}

/// Whether so much is free that no cache needs to shrink.
#[inline]
pub fn is_plentiful() -> bool {
    source().has_plenty()
}

/// Runs `work`, which may sleep, with the right to take pages that are reserved.
pub fn with_reserve<R>(work: impl FnOnce() -> R) -> R {
    using_reserve(true, work)
}

/// Runs `work` without that right, though the caller may have it.
pub fn without_reserve<R>(work: impl FnOnce() -> R) -> R {
    using_reserve(false, work)
}

fn using_reserve<R>(uses: bool, work: impl FnOnce() -> R) -> R {
    let outer = source().set_uses_reserve(uses);
    let result = work();
    source().set_uses_reserve(outer);
    result
}

/// Memory that is free, and that nobody else may take until this is dropped.
#[derive(Default)]
pub struct Reservation {
    bytes: usize,
}

impl Reservation {
    pub const fn none() -> Self {
        Self { bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// For the bytes that [`require`] has just admitted.
    #[inline]
    pub fn grow(&mut self, bytes: usize) {
        self.resize(self.bytes + bytes);
    }

    #[inline]
    pub fn shrink(&mut self, bytes: usize) {
        self.resize(self.bytes.saturating_sub(bytes));
    }

    #[inline]
    fn resize(&mut self, bytes: usize) {
        let [old, new] = [self.bytes, bytes].map(|bytes| bytes.div_ceil(PAGE_SIZE));
        if old != new {
            source().adjust_reserved(new as isize - old as isize);
        }
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        self.resize(0);
    }
}
