//! One count, and the CPUs' caches of deltas.
//!
//! While a count is cached its word carries a large bias, so it cannot reach zero, and an update may go to
//! either the word or a delta. Lock order: the registry, then one CPU's deltas.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::ptr::NonNull;

use crate::bouncing::{self, TICK};
use crate::epoch;
use crate::per_cpu::PerCpu;
use crate::platform::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::platform::{AtomicU64, CACHED_COUNTS, SpinLock, fence, global};

const REFERENCES: u64 = (1 << INDEX_SHIFT) - 1;
const BIAS: u64 = 1 << (INDEX_SHIFT - 1);
/// The index of its deltas.
const INDEX_SHIFT: u32 = 39;
const INDEX: u64 = 0x7ff << INDEX_SHIFT;
const CACHED: u64 = 1 << 50;
const RETIRED: u64 = 1 << 51;

const _: () = assert!(CACHED_COUNTS as u64 <= (INDEX >> INDEX_SHIFT) + 1);

/// A delta is twice the change, wrapping, plus this if it has been used since the last review.
const USED: i32 = 1;

/// Frees the object that holds a count, once that is zero.
pub type Free = unsafe fn(NonNull<Count>);

pub struct Count(AtomicU64);

struct Cache {
    registry: SpinLock<Registry>,
    deltas: PerCpu<SpinLock<Box<[i32]>>>,
}

#[derive(Default)]
struct Registry {
    places: Vec<Option<(NonNull<Count>, Free)>>,
    vacant: Vec<usize>,
}

// SAFETY: a count is atomic, and whoever caches one promises that any thread may free its object.
unsafe impl Send for Registry {}

global!(fn cache() -> Cache = Cache {
    registry: SpinLock::default(),
    deltas: PerCpu::new(|| SpinLock::new(vec![0; CACHED_COUNTS].into())),
});

fn index_of(word: u64) -> usize {
    ((word & INDEX) >> INDEX_SHIFT) as usize
}

impl Count {
    pub fn one() -> Self {
        Self(AtomicU64::new(1))
    }

    /// # Safety
    /// The caller holds a reference, and any thread may call `free` with `this` when none is left.
    #[inline]
    pub unsafe fn increment(this: NonNull<Self>, free: Free) {
        // SAFETY: the caller's reference keeps it alive.
        let count = unsafe { this.as_ref() };
        if !count.adjust_delta(1) && bouncing::is_due(count.0.fetch_add(1 + TICK, Relaxed)) {
            // SAFETY: the caller's promise.
            unsafe { Self::cache_if_shared(this, free) }
        }
    }

    /// Takes a reference, unless the object has been freed.
    ///
    /// # Safety
    /// As for `increment`, except that only the count's own memory need be alive.
    #[inline]
    pub unsafe fn revive(this: NonNull<Self>, free: Free) -> bool {
        // SAFETY: the caller says that it is alive.
        let count = unsafe { this.as_ref() };
        if count.adjust_delta(1) {
            return true;
        }
        let unless_zero = |word: u64| (word & REFERENCES != 0).then(|| word.wrapping_add(1 + TICK));
        let before = count.0.fetch_update(Acquire, Relaxed, unless_zero);
        if before.is_ok_and(bouncing::is_due) {
            // SAFETY: the caller now holds a reference.
            unsafe { Self::cache_if_shared(this, free) }
        }
        before.is_ok()
    }

    /// Says whether the caller must free the object.
    #[inline]
    pub fn decrement(&self) -> bool {
        let is_last = !self.adjust_delta(-1) && self.0.fetch_sub(1, Release) & REFERENCES == 1;
        if is_last {
            fence(Acquire);
        }
        is_last
    }

    /// False also while it is cached.
    #[inline]
    pub fn is_one(&self) -> bool {
        self.0.load(Acquire) & REFERENCES == 1
    }

    pub fn is_zero(&self) -> bool {
        self.0.load(Acquire) & REFERENCES == 0
    }

    /// The true count, which makes it one word again. The caller holds a reference.
    #[inline]
    pub fn exact(&self) -> usize {
        let word = self.0.load(Acquire);
        if word & REFERENCES < BIAS / 2 {
            return (word & REFERENCES) as usize;
        }
        let mut registry = cache().registry.lock();
        self.gather(&mut registry)
    }

    /// From now on the object is freed as soon as it can be. The caller holds a reference.
    pub fn retire(&self) {
        self.0.fetch_or(RETIRED, Relaxed);
        self.exact();
    }

    /// False, with nothing done, unless it is cached.
    #[inline]
    fn adjust_delta(&self, change: i32) -> bool {
        self.0.load(Relaxed) & CACHED != 0 && self.adjust_delta_under_lock(change)
    }

    #[inline(always)]
    fn adjust_delta_under_lock(&self, change: i32) -> bool {
        let mut deltas = cache().deltas.here().lock();
        // `gather` clears the flag before it takes this lock.
        let word = self.0.load(Acquire);
        if word & CACHED != 0 {
            let delta = &mut deltas[index_of(word)];
            *delta = delta.wrapping_add(2 * change) | USED;
        }
        word & CACHED != 0
    }

    /// # Safety
    /// As for `increment`.
    #[cold]
    unsafe fn cache_if_shared(this: NonNull<Self>, free: Free) {
        // SAFETY: the caller's promise.
        unsafe {
            if bouncing::is_bouncing(&this.as_ref().0) {
                Self::cache(this, free);
            }
        }
    }

    /// # Safety
    /// As for `increment`.
    pub unsafe fn cache(this: NonNull<Self>, free: Free) {
        // SAFETY: the caller's reference keeps it alive.
        let (count, mut registry) = (unsafe { this.as_ref() }, cache().registry.lock());
        let place = registry.vacant.last().copied().unwrap_or(registry.places.len());
        let cached = |word: u64| {
            (word & (CACHED | RETIRED) == 0).then(|| (word + BIAS) | CACHED | (place as u64) << INDEX_SHIFT)
        };
        if place < CACHED_COUNTS && count.0.fetch_update(AcqRel, Relaxed, cached).is_ok() {
            if registry.vacant.pop().is_none() {
                registry.places.push(None);
            }
            registry.places[place] = Some((this, free));
        }
    }

    /// Moves the deltas into the word, and gives the count.
    fn gather(&self, registry: &mut Registry) -> usize {
        let word = self.0.fetch_and(!(CACHED | INDEX), AcqRel);
        if word & CACHED == 0 {
            return (word & REFERENCES) as usize;
        }
        let place = index_of(word);
        let deltas = cache().deltas.iter().map(|deltas| core::mem::take(&mut deltas.lock()[place]) & !USED);
        let change = (i64::from(deltas.fold(0, i32::wrapping_add) / 2) as u64).wrapping_sub(BIAS);
        registry.places[place] = None;
        registry.vacant.push(place);
        (self.0.fetch_add(change, AcqRel).wrapping_add(change) & REFERENCES) as usize
    }
}

/// Drops what has been retired. Then each cached count that went unused since the last review becomes one word
/// again, and is freed if it is zero. The caller holds no lock, since objects are dropped here.
pub fn review() {
    epoch::flush();
    if crate::platform::cpus() == 1 {
        return;
    }
    let mut used = vec![false; cache().registry.lock().places.len()];
    for deltas in cache().deltas.iter() {
        for (delta, used) in deltas.lock().iter_mut().zip(&mut used).filter(|(delta, _)| **delta & USED != 0)
        {
            (*delta, *used) = (*delta & !USED, true);
        }
    }
    gather_where(|place| used.get(place) == Some(&false));
}

/// Frees every object that nothing refers to. As for [`review`], the caller holds no lock.
pub fn flush() {
    epoch::flush();
    if crate::platform::cpus() != 1 {
        gather_where(|_| true);
    }
}

fn gather_where(is_wanted: impl Fn(usize) -> bool) {
    let mut registry = cache().registry.lock();
    let mut unreferenced = Vec::new();
    for place in (0..registry.places.len()).filter(|&place| is_wanted(place)) {
        let Some((count, free)) = registry.places[place] else { continue };
        // SAFETY: the bias keeps a cached count alive until `gather` has made its last access.
        if unsafe { count.as_ref() }.gather(&mut registry) == 0 {
            unreferenced.push((count, free));
        }
    }
    drop(registry);
    for (count, free) in unreferenced {
        // SAFETY: the count is zero, and nobody else saw it become so.
        unsafe { free(count) };
        crate::platform::cond_resched();
    }
}
