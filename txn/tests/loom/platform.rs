//! Loom's stand-ins for locks, waiting and time. Time stands still.

pub use escrow_sync::Rank;
pub use loom::sync::MutexGuard;

pub mod atomic {
    pub use loom::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

    /// Loom gives a `SeqCst` access no more than acquire and release, but models a `SeqCst` fence in full.
    #[derive(Default)]
    pub struct AtomicU64(loom::sync::atomic::AtomicU64);

    impl AtomicU64 {
        pub fn new(value: u64) -> Self {
            Self(value.into())
        }

        pub fn load(&self, order: Ordering) -> u64 {
            if order == Ordering::SeqCst {
                loom::sync::atomic::fence(order);
            }
            self.0.load(order)
        }
    }

    impl std::ops::Deref for AtomicU64 {
        type Target = loom::sync::atomic::AtomicU64;

        fn deref(&self) -> &Self::Target {
            &self.0
        }
    }
}

pub const HASHED_STRIPES: usize = 2;
pub const DEALT_STRIPES: usize = 2;
pub const STRIPE_BYTES: usize = 256;

/// Loom must be able to repeat a run, so a stripe depends only on the place within an aligned object.
pub fn stripe_of(address: usize) -> usize {
    address / STRIPE_BYTES % HASHED_STRIPES
}

#[derive(Default)]
pub struct Mutex<T>(loom::sync::Mutex<T>);

pub type SpinLock<T> = Mutex<T>;
pub type ReadMostly<T> = Mutex<T>;
pub type Shared<'a, T> = MutexGuard<'a, T>;
pub type Exclusive<'a, T> = MutexGuard<'a, T>;

/// Loom's threads share one of the host's, and so cannot count their guards there.
pub struct PreemptGuard(());

impl PreemptGuard {
    pub fn new() -> Self {
        Self(())
    }
}

impl Drop for PreemptGuard {
    fn drop(&mut self) {}
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn ranked(self, _: Rank) -> Self {
        self
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub fn read(&self) -> MutexGuard<'_, T> {
        self.lock()
    }
}

/// Waiters poll.
pub struct WaitQueue;

impl WaitQueue {
    pub fn new() -> Self {
        Self
    }

    pub fn register(&self) -> &Self {
        self
    }

    pub fn wake_all(&self) {}

    pub fn wait<T>(&self, ready: impl FnMut() -> Option<T>) -> T {
        self.wait_interruptible(None, ready).unwrap()
    }

    pub fn wait_interruptible<T>(
        &self,
        _deadline: Option<u64>,
        mut ready: impl FnMut() -> Option<T>,
    ) -> Result<T, escrow_sync::Woken> {
        loop {
            match ready() {
                Some(value) => return Ok(value),
                None => machine::relax(),
            }
        }
    }
}

pub mod machine {
    pub use loom::thread::yield_now as relax;

    pub struct Clock;

    pub fn get() -> Clock {
        Clock
    }

    impl Clock {
        pub fn now(&self) -> u64 {
            1
        }
    }
}

/// Loom's threads share one of the host's, so the lock-order check cannot tell them apart.
pub struct LockClass;
pub struct Held;

#[expect(clippy::extra_unused_type_parameters, reason = "the real check names the guarded type")]
impl LockClass {
    pub fn might_wait<T>(&self) {}

    pub fn acquired_without_waiting<T>(&self) -> Held {
        Held
    }

    pub const fn ranked(_: Rank) -> Self {
        Self
    }

    pub fn acquire<T>(&self) -> Held {
        Held
    }
}
