//! What the lock-free structures are built on. The loom test builds them against its own version.

pub use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub use crate::machine::relax;
