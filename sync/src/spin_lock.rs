//! The lock for short sections that never sleep, and the cell that is set once.
//!
//! The kernel takes interrupts only where no [`PreemptGuard`] exists, so taking a lock saves no flags. A waiter
//! spins through the machine, which keeps answering other CPUs' TLB shootdowns.

use core::ops::{Deref, DerefMut};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::lockdep::{Held, LockClass, Rank};
use crate::{PreemptGuard, machine};

#[derive(Debug)]
pub struct SpinLock<T: ?Sized> {
    class: LockClass,
    inner: SpinMutex<T, AnswerOtherCpus>,
}

pub struct SpinGuard<'a, T: ?Sized> {
    inner: SpinMutexGuard<'a, T, AnswerOtherCpus>,
    _held: Held,
    _preempt: PreemptGuard,
}

impl<T> SpinLock<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    pub const fn new(value: T) -> Self {
        Self { class: LockClass::new(), inner: SpinMutex::new(value) }
    }

    /// Gives it a place in the lock order.
    pub const fn ranked(mut self, rank: Rank) -> Self {
        self.class.set_rank(rank);
        self
    }

    pub fn into_inner(self) -> T {
        self.inner.into_inner()
    }
}

impl<T: ?Sized> SpinLock<T> {
    #[inline(always)]
    pub fn lock(&self) -> SpinGuard<'_, T> {
        SpinGuard {
            _held: self.class.acquire::<T>(),
            inner: self.inner.lock(),
            _preempt: PreemptGuard::new(),
        }
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<SpinGuard<'_, T>> {
        let inner = self.inner.try_lock()?;
        Some(SpinGuard {
            inner,
            _held: self.class.acquired_without_waiting::<T>(),
            _preempt: PreemptGuard::new(),
        })
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }
}

impl<T: Default> Default for SpinLock<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for SpinLock<T> {
    #[cfg_attr(debug_assertions, track_caller)]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized> Deref for SpinGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T: ?Sized> DerefMut for SpinGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

/// Others spin while the value is made, so making it must not sleep.
pub struct Once<T>(spin::once::Once<T, AnswerOtherCpus>);

impl<T> Once<T> {
    pub const fn new() -> Self {
        Self(spin::once::Once::new())
    }

    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.0.get()
    }

    #[inline]
    pub fn is_completed(&self) -> bool {
        self.0.is_completed()
    }

    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.0.get_mut()
    }

    #[inline]
    pub fn call_once(&self, make: impl FnOnce() -> T) -> &T {
        self.0.call_once(|| unpreempted(make))
    }

    #[inline]
    pub fn try_call_once<E>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        self.0.try_call_once(|| unpreempted(make))
    }
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self::new()
    }
}

fn unpreempted<T>(work: impl FnOnce() -> T) -> T {
    let _preempt = PreemptGuard::new();
    work()
}

struct AnswerOtherCpus;

impl spin::RelaxStrategy for AnswerOtherCpus {
    #[cold]
    fn relax() {
        machine::relax();
    }
}
