//! Values that keep to their own cache lines.

use alloc::boxed::Box;
use core::ops::Deref;

use crate::platform;

/// A value that shares a cache line with no other.
#[derive(Default)]
#[repr(align(64))]
pub struct CachePadded<T>(pub T);

impl<T> Deref for CachePadded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// One value for each CPU. Any CPU may reach any of them, and on a host several threads act as one CPU.
pub struct PerCpu<T>(Box<[CachePadded<T>]>);

impl<T> PerCpu<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self((0..platform::cpus()).map(|_| CachePadded(make())).collect())
    }

    #[inline]
    pub fn here(&self) -> &T {
        self.of(platform::cpu())
    }

    #[inline]
    pub fn of(&self, cpu: usize) -> &T {
        &self.0[cpu]
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|line| &line.0)
    }
}

impl<T: Default> Default for PerCpu<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}
