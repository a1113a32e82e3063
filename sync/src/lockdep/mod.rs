//! The lock-order check of debug builds, after Linux's lockdep. In a release build it is empty types and no code.
//!
//! Locks that are made at one place in the source and guard one type form a *class*, so a new lock is checked with
//! no annotation. Before a thread waits for a lock, the check compares its class with those that the thread holds.
//! It panics, and names both locks, if:
//!
//! - both have a [`Rank`], and the new one comes earlier;
//! - both are of one class that has a rank, and the rank does not allow several at once;
//! - any thread has ever taken the two in the opposite order, directly or through other classes;
//! - the thread holds that very lock, even for reading, since a waiting writer keeps new readers out.
//!
//! So a deadlock is found without having to happen. The order among locks of one class is not checked.
//! Two fields of one type that `#[derive(Default)]` makes are one class.

#[cfg(debug_assertions)]
mod check;
#[cfg(debug_assertions)]
mod graph;
#[cfg(debug_assertions)]
mod held;
mod rank;

use core::marker::PhantomData;

pub use rank::Rank;

/// The field of a lock that gives its class.
#[derive(Debug)]
pub struct LockClass {
    #[cfg(debug_assertions)]
    site: Option<&'static core::panic::Location<'static>>,
    #[cfg(debug_assertions)]
    rank: Option<Rank>,
}

/// The field of a guard that counts its lock as held by this thread.
#[must_use]
pub struct Held {
    #[cfg(debug_assertions)]
    _entry: Option<held::Entered>,
    _same_thread: PhantomData<*const ()>,
}

// SAFETY: a reference to it can do nothing.
unsafe impl Sync for Held {}

impl LockClass {
    /// A lock's own constructors are `#[track_caller]` too, so that the class is that of their caller.
    #[cfg_attr(debug_assertions, track_caller)]
    pub const fn new() -> Self {
        Self {
            #[cfg(debug_assertions)]
            site: Some(core::panic::Location::caller()),
            #[cfg(debug_assertions)]
            rank: None,
        }
    }

    /// For a part of a larger lock, which stands for it in the check.
    pub const fn unchecked() -> Self {
        Self {
            #[cfg(debug_assertions)]
            site: None,
            #[cfg(debug_assertions)]
            rank: None,
        }
    }

    pub const fn set_rank(&mut self, _rank: Rank) {
        #[cfg(debug_assertions)]
        {
            self.rank = Some(_rank);
        }
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub const fn ranked(rank: Rank) -> Self {
        let mut class = Self::new();
        class.set_rank(rank);
        class
    }

    /// Call it before waiting for the lock, which guards a `T`.
    #[inline(always)]
    pub fn acquire<T: ?Sized>(&self) -> Held {
        self.might_wait::<T>();
        self.acquired_without_waiting::<T>()
    }

    /// For a `try_lock` that has succeeded. It cannot deadlock, so it may come in any order.
    #[inline(always)]
    pub fn acquired_without_waiting<T: ?Sized>(&self) -> Held {
        Held {
            #[cfg(debug_assertions)]
            _entry: self.id::<T>().map(|id| held::enter(id, self.address())),
            _same_thread: PhantomData,
        }
    }

    /// For one who may wait for the lock's holder without taking it, as the reader of a seqlock does.
    #[inline(always)]
    pub fn might_wait<T: ?Sized>(&self) {
        #[cfg(debug_assertions)]
        self.id::<T>().inspect(|&id| check::may_wait_for(id, self.address()));
    }

    #[cfg(debug_assertions)]
    fn id<T: ?Sized>(&self) -> Option<graph::ClassId> {
        let guarded = core::any::type_name::<T>();
        Some(graph::register(graph::Class { site: self.site?, guarded, rank: self.rank }))
    }

    #[cfg(debug_assertions)]
    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }
}

impl Default for LockClass {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

/// Runs a context switch. The sleeping locks that the thread holds go with it to the CPU on which it resumes.
#[inline(always)]
pub fn across_context_switch(switch: impl FnOnce()) {
    in_lower_layer(switch)
}

/// Runs `work` as if the thread held no lock. It is for a file system that lies under another: their locks are of the
/// same classes, and the upper one's always come first.
#[inline(always)]
pub fn in_lower_layer<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(debug_assertions)]
    let own = held::with(core::mem::take);
    let result = work();
    #[cfg(debug_assertions)]
    held::with(|record| *record = own);
    result
}
