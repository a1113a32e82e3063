//! All that the crate synchronises with. The loom test builds the other modules against its own version.

pub use core::sync::atomic;

pub use escrow_sync::lockdep::{Held, LockClass, Rank};
pub use escrow_sync::{Exclusive, PreemptGuard, ReadMostly, Shared, SpinLock, WaitQueue, machine};

/// The stripes that are chosen by hash, and those that are dealt out.
pub const HASHED_STRIPES: usize = 1024;
pub const DEALT_STRIPES: usize = 256;

#[inline]
pub fn stripe_of(key: usize) -> usize {
    ((key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - HASHED_STRIPES.ilog2())) as usize
}
