//! A spinning reader-writer lock of one word, whose readers stop writing to it once it bounces between CPUs.
//!
//! It is then *biased*, as in *BRAVO: Biased Locking for Reader-Writer Locks*: a reader names the lock in a
//! slot of its own CPU, and the next writer ends the bias and waits for those slots to clear. A waiting
//! writer keeps new readers out, so a reader must not take the same lock twice. No holder may sleep.

use core::ops::{Deref, DerefMut};

use crate::bouncing::{self, TICK};
use crate::per_cpu::PerCpu;
use crate::platform::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::platform::{
    AtomicU64, AtomicUsize, Held, LockClass, PreemptGuard, Rank, UnsafeCell, global, relax,
};

const READERS: u64 = u32::MAX as u64;
const WRITER: u64 = 1 << 32;
const BIASED: u64 = 1 << 33;

// A reader that finds its CPU's slots full is counted in the word.
global!(fn slots() -> PerCpu<[AtomicUsize; 8]> = PerCpu::default());

pub struct ReadMostly<T> {
    class: LockClass,
    word: AtomicU64,
    value: UnsafeCell<T>,
}

// SAFETY: the lock admits many readers or one writer.
unsafe impl<T: Send + Sync> Sync for ReadMostly<T> {}

pub struct Shared<'a, T> {
    lock: &'a ReadMostly<T>,
    slot: Option<&'static AtomicUsize>,
    _held: Held,
    _preempt: PreemptGuard,
}

pub struct Exclusive<'a, T> {
    lock: &'a ReadMostly<T>,
    _held: Held,
    _preempt: PreemptGuard,
}

impl<T: Default> Default for ReadMostly<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> ReadMostly<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn new(value: T) -> Self {
        Self { class: LockClass::new(), word: AtomicU64::new(0), value: UnsafeCell::new(value) }
    }

    /// See [`LockClass::unchecked`].
    pub(crate) fn unchecked(value: T) -> Self {
        Self { class: LockClass::unchecked(), ..Self::new(value) }
    }

    /// Gives it a place in the lock order.
    #[inline]
    pub fn ranked(mut self, rank: Rank) -> Self {
        self.class.set_rank(rank);
        self
    }

    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: nobody else can reach the lock.
        self.value.with_mut(|value| unsafe { &mut *value })
    }

    #[inline]
    pub fn read(&self) -> Shared<'_, T> {
        let _held = self.class.acquire::<T>();
        let word = self.word.load(Relaxed);
        let is_counted = word & (WRITER | BIASED) == 0 && !bouncing::is_due(word) && self.count_reader(word);
        let slot = if is_counted { None } else { self.take_slot(word).or_else(|| self.read_otherwise()) };
        Shared { lock: self, slot, _held, _preempt: PreemptGuard::new() }
    }

    /// Enters by the bias, if `word` has one.
    #[inline(always)]
    fn take_slot(&self, word: u64) -> Option<&'static AtomicUsize> {
        if word & (WRITER | BIASED) != BIASED {
            return None;
        }
        let take = |slot: &&AtomicUsize| slot.compare_exchange(0, self.name(), SeqCst, Relaxed).is_ok();
        let slot = slots().here().iter().find(take)?;
        // A writer sets its bit and then looks at the slots, so one of the two sees the other.
        if self.word.load(SeqCst) & (WRITER | BIASED) == BIASED {
            return Some(slot);
        }
        slot.store(0, Release);
        None
    }

    #[inline]
    fn count_reader(&self, word: u64) -> bool {
        self.word.compare_exchange(word, word.wrapping_add(1 + TICK), Acquire, Relaxed).is_ok()
    }

    #[inline(never)]
    fn read_otherwise(&self) -> Option<&'static AtomicUsize> {
        loop {
            let word = self.word.load(Relaxed);
            if word & WRITER != 0 {
                relax();
            } else if let Some(slot) = self.take_slot(word) {
                return Some(slot);
            } else if self.count_reader(word) {
                if bouncing::is_due(word) && bouncing::is_bouncing(&self.word) {
                    self.bias();
                }
                return None;
            }
        }
    }

    pub(crate) fn bias(&self) {
        _ = self.word.fetch_update(Relaxed, Relaxed, |word| (word & WRITER == 0).then_some(word | BIASED));
    }

    #[inline]
    pub fn lock(&self) -> Exclusive<'_, T> {
        let _held = self.class.acquire::<T>();
        let idle = self.word.load(Relaxed) & !(READERS | WRITER | BIASED);
        if self.word.compare_exchange(idle, WRITER, Acquire, Relaxed).is_err() {
            self.lock_otherwise();
        }
        Exclusive { lock: self, _held, _preempt: PreemptGuard::new() }
    }

    #[cold]
    fn lock_otherwise(&self) {
        let claim = |word: u64| (word & WRITER == 0).then_some(word | WRITER);
        let before = loop {
            match self.word.fetch_update(SeqCst, Relaxed, claim) {
                Ok(before) => break before,
                Err(_) => relax(),
            }
        };
        while self.word.load(Acquire) & READERS != 0 {
            relax();
        }
        if before & BIASED != 0 {
            for slot in slots().iter().flatten() {
                while slot.load(SeqCst) == self.name() {
                    relax();
                }
            }
        }
    }

    #[inline]
    fn name(&self) -> usize {
        core::ptr::from_ref(&self.word).addr()
    }
}

impl<T> Deref for Shared<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: there is no writer while this guard exists.
        self.lock.value.with(|value| unsafe { &*value })
    }
}

impl<T> Drop for Shared<'_, T> {
    #[inline]
    fn drop(&mut self) {
        match self.slot {
            Some(slot) => slot.store(0, Release),
            None => _ = self.lock.word.fetch_sub(1, Release),
        }
    }
}

impl<T> Deref for Exclusive<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        self.lock.value.with(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for Exclusive<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard.
        self.lock.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> Drop for Exclusive<'_, T> {
    /// It also resets the detection of bouncing, so a lock that is often written never gets a bias.
    #[inline]
    fn drop(&mut self) {
        self.lock.word.store(0, Release);
    }
}
