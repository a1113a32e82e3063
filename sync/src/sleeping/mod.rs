//! Locks whose waiters sleep, and whose holders may: Linux's `mutex` and `rw_semaphore`. Both are fair.

mod raw;

use core::ops::{Deref, DerefMut};

use raw::SleepingLock;

use crate::lockdep::{Held, LockClass, Rank};

/// A waiting writer keeps new readers out, so a reader must not take the same lock twice.
pub struct RwLock<T> {
    class: LockClass,
    inner: lock_api::RwLock<SleepingLock, T>,
}

/// The exclusive half of an [`RwLock`].
pub struct Mutex<T>(RwLock<T>);

// SAFETY: it gives out no shared guard, so only one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

pub struct Guard<G> {
    inner: G,
    _held: Held,
}

pub type ReadGuard<'a, T> = Guard<lock_api::RwLockReadGuard<'a, SleepingLock, T>>;
pub type WriteGuard<'a, T> = Guard<lock_api::RwLockWriteGuard<'a, SleepingLock, T>>;
pub type MutexGuard<'a, T> = WriteGuard<'a, T>;

impl<T> RwLock<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    pub const fn new(value: T) -> Self {
        Self { class: LockClass::new(), inner: lock_api::RwLock::new(value) }
    }

    /// Gives it a place in the lock order.
    pub const fn ranked(mut self, rank: Rank) -> Self {
        self.class.set_rank(rank);
        self
    }

    #[inline]
    pub fn read(&self) -> ReadGuard<'_, T> {
        Guard { _held: self.class.acquire::<T>(), inner: self.inner.read() }
    }

    #[inline]
    pub fn write(&self) -> WriteGuard<'_, T> {
        Guard { _held: self.class.acquire::<T>(), inner: self.inner.write() }
    }

    #[inline]
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        Some(Guard { inner: self.inner.try_write()?, _held: self.class.acquired_without_waiting::<T>() })
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }
}

impl<T> Mutex<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    pub const fn new(value: T) -> Self {
        Self(RwLock::new(value))
    }

    /// Gives it a place in the lock order.
    pub const fn ranked(mut self, rank: Rank) -> Self {
        self.0.class.set_rank(rank);
        self
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.write()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_write()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T: Default> Default for RwLock<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Default> Default for Mutex<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    #[inline]
    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    #[inline]
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}
