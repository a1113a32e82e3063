//! What the lock-free structures are built on. The loom test builds them against its own version.

pub use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, Ordering, fence};

pub use crate::lockdep::{Held, LockClass, Rank};
pub use crate::machine::{cpu, cpus, node, nodes, on_node, relax};
pub use crate::{Once, PreemptGuard, SpinLock, cond_resched};

/// The counts that can be per-CPU at once.
pub const CACHED_COUNTS: usize = 2048;
/// The operations that a replica may fall behind by.
pub const LOG_LEN: usize = 128;

/// A cell whose every use loom can check.
#[derive(Default)]
pub struct UnsafeCell<T>(core::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub const fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

/// A function that gives the same value to all, made at its first call.
macro_rules! global {
    (fn $name:ident() -> $type:ty = $make:expr) => {
        #[inline]
        fn $name() -> &'static $type {
            static VALUE: $crate::platform::Once<$type> = $crate::platform::Once::new();
            VALUE.call_once(|| $make)
        }
    };
}

pub(crate) use global;
