//! Loom's stand-ins, on a machine with two CPUs.

use std::cell::Cell;

pub use escrow_sync::{PreemptGuard, Rank, cond_resched};
pub use loom::cell::UnsafeCell;
pub use loom::sync::atomic::{AtomicPtr, Ordering, fence};
pub use loom::thread::yield_now as relax;

pub const CACHED_COUNTS: usize = 2;
pub const LOG_LEN: usize = 1;

/// Loom gives a `SeqCst` access no more than acquire and release, but models a `SeqCst` fence in full.
macro_rules! with_fenced_loads {
    ($($atomic:ident: $value:ty),*) => {$(
        #[derive(Default)]
        pub struct $atomic(loom::sync::atomic::$atomic);

        impl $atomic {
            pub fn new(value: $value) -> Self {
                Self(loom::sync::atomic::$atomic::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                if order == Ordering::SeqCst {
                    fence(order);
                }
                self.0.load(order)
            }
        }

        impl std::ops::Deref for $atomic {
            type Target = loom::sync::atomic::$atomic;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }
    )*};
}

with_fenced_loads!(AtomicBool: bool, AtomicU64: u64, AtomicUsize: usize);

#[derive(Default)]
pub struct SpinLock<T>(loom::sync::Mutex<T>);

impl<T> SpinLock<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

/// Loom does not see this one, so a race fills it before it starts a thread.
pub type Once<T> = spin::Once<T>;

macro_rules! global {
    (fn $name:ident() -> $type:ty = $make:expr) => {
        fn $name() -> &'static $type {
            loom::lazy_static!(static ref VALUE: $type = $make;);
            &VALUE
        }
    };
}

pub(crate) use global;

loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));
// All of a model's threads run on the one real thread of its test.
std::thread_local!(pub static NODES: Cell<usize> = const { Cell::new(2) });

pub fn set_cpu(cpu: usize) {
    CPU.with(|own| own.set(cpu));
}

pub fn cpu() -> usize {
    CPU.with(Cell::get)
}

pub fn cpus() -> usize {
    2
}

pub fn node() -> usize {
    cpu() % nodes()
}

pub fn nodes() -> usize {
    NODES.get()
}

pub fn on_node(_: usize, mut work: impl FnMut()) {
    work();
}

/// Loom's threads share one of the host's, so the lock-order check cannot tell them apart.
pub struct LockClass;
pub struct Held;

#[expect(clippy::extra_unused_type_parameters, reason = "the real check names the guarded type")]
impl LockClass {
    pub fn new() -> Self {
        Self
    }

    pub fn unchecked() -> Self {
        Self
    }

    pub fn set_rank(&mut self, _: Rank) {}

    pub const fn ranked(_: Rank) -> Self {
        Self
    }

    pub fn acquire<T>(&self) -> Held {
        Held
    }
}
