//! All that the crate synchronises with. The loom test builds the other modules against its own version.

pub use core::sync::atomic;

pub use escrow_sync::{Mutex, MutexGuard, SpinLock, WaitQueue, machine};

pub const STRIPES: usize = 1024;

#[inline]
pub fn stripe_of(address: usize) -> usize {
    ((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - STRIPES.ilog2())) as usize
}
