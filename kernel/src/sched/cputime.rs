//! What a thread or a CPU has used.
//!
//! The total time is exact. Reading the clock around every call would be dear, so the total is divided by samples of
//! where the timer's interrupts fall, as on Linux.

use core::iter::Sum;
use core::ops::Add;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::SpinLock;

#[derive(Clone, Copy)]
pub enum Mode {
    User,
    System,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Nanoseconds.
    pub user: u64,
    pub system: u64,
    pub faults: u64,
    /// The most pages that its process was seen to have mapped. A sum has the largest.
    pub peak_pages: u64,
    /// The turns that ended in a sleep, and the others.
    pub sleeps: u64,
    pub preemptions: u64,
}

/// It has one writer at a time.
#[derive(Default)]
pub struct Counter(AtomicU64);

#[derive(Default)]
pub struct Samples {
    counts: [Counter; 2],
    /// The user and system time last given, from which neither may go back.
    reported: SpinLock<[u64; 2]>,
}

impl Usage {
    pub fn nanos(&self) -> u64 {
        self.user + self.system
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            user: self.user + other.user,
            system: self.system + other.system,
            faults: self.faults + other.faults,
            peak_pages: self.peak_pages.max(other.peak_pages),
            sleeps: self.sleeps + other.sleeps,
            preemptions: self.preemptions + other.preemptions,
        }
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

impl Counter {
    const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    #[inline]
    pub fn count(&self) {
        self.0.store(self.get() + 1, Relaxed);
    }

    pub fn raise_to(&self, value: u64) {
        self.0.store(self.get().max(value), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Samples {
    pub const fn new() -> Self {
        Self { counts: [const { Counter::new() }; 2], reported: SpinLock::new([0; 2]) }
    }

    pub fn count(&self, mode: Mode) {
        self.counts[mode as usize].count();
    }

    /// `total` as user and system time.
    pub fn divide(&self, total: u64) -> [u64; 2] {
        let [user, system] = self.counts.each_ref().map(|count| u128::from(count.get()));
        let share = (u128::from(total) * system).checked_div(user + system).unwrap_or(0) as u64;
        let mut reported = self.reported.lock();
        let [user, system] = *reported;
        if total > user + system {
            let system = share.clamp(system, total - user);
            *reported = [total - system, system];
        }
        *reported
    }
}
