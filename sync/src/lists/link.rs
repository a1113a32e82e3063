//! A link, and its versions.
//!
//! A link holds only its newest value, stamped with the number of the write that made it. Each write first saves
//! the values that it replaces, so a reader of an earlier state finds its own by following `older`. Saved values
//! are freed by epoch. The pointers to them then dangle, but only a reader from before that write would follow one.

use crate::platform::Ordering::{Acquire, Relaxed, Release};
use crate::platform::{AtomicPtr, AtomicU64, fence};

#[derive(Default)]
pub struct Link {
    version: AtomicU64,
    older: AtomicPtr<Saved>,
    previous: AtomicPtr<()>,
    next: AtomicPtr<()>,
    place: AtomicU64,
    /// The id of its lists, or 0.
    owner: core::sync::atomic::AtomicU64,
}

/// The neighbours are raw `Ref`s, or null for the head.
#[derive(Clone, Copy)]
pub(super) struct Value {
    pub previous: *mut (),
    pub next: *mut (),
    /// An item's list, or `None` if it is on none.
    pub list: Option<u8>,
    /// It rises along a list. A head has the next to give out.
    pub rank: u64,
}

/// What a link held before a write.
#[derive(Clone, Copy)]
pub(super) struct Saved {
    version: u64,
    older: *mut Saved,
    value: Value,
}

// SAFETY: it is plain data, and whoever frees it follows none of its pointers.
unsafe impl Send for Saved {}

impl Link {
    /// The value that it had once write number `version` was done. It never waits.
    ///
    /// # Safety
    /// That write was the last to have committed at some time since the caller pinned, or is a later one that has.
    #[inline]
    pub(super) unsafe fn at(&self, version: u64) -> Value {
        if self.version.load(Acquire) <= version {
            let newest = self.newest();
            // Whoever saw any part of a later value sees its version too.
            fence(Acquire);
            if self.version.load(Acquire) <= version {
                return newest;
            }
        }
        let mut saved = self.older.load(Acquire);
        loop {
            // SAFETY: a write after `version` saved it, and so retired it after the caller had pinned.
            match unsafe { &*saved } {
                old if old.version <= version => return old.value,
                old => saved = old.older,
            }
        }
    }

    /// It may be torn, unless no writer can be at work.
    #[inline]
    pub(super) fn newest(&self) -> Value {
        let (previous, next, place) =
            (self.previous.load(Relaxed), self.next.load(Relaxed), self.place.load(Relaxed));
        Value { previous, next, list: (place as u8).checked_sub(1), rank: place >> 8 }
    }

    /// Like `save` and `install`, it is for the writer whose turn it is.
    #[inline]
    pub(super) fn has_changed_since(&self, version: u64) -> bool {
        self.version.load(Relaxed) > version
    }

    #[inline]
    pub(super) fn save(&self) -> Saved {
        Saved { version: self.version.load(Relaxed), older: self.older.load(Relaxed), value: self.newest() }
    }

    /// `saved` is from [`Link::save`], and must be freed by epoch once the write has committed.
    #[inline]
    pub(super) fn install(&self, version: u64, value: Value, saved: &Saved) {
        self.older.store(core::ptr::from_ref(saved).cast_mut(), Release);
        self.version.store(version, Release);
        fence(Release);
        self.previous.store(value.previous, Relaxed);
        self.next.store(value.next, Relaxed);
        self.place.store(value.rank << 8 | value.list.map_or(0, |list| u64::from(list) + 1), Relaxed);
    }

    /// Panics if it serves other lists.
    #[inline]
    pub(super) fn claim(&self, id: u64) -> &Self {
        use core::sync::atomic::Ordering::Relaxed;
        if self.owner.load(Relaxed) != id {
            let owner = self.owner.compare_exchange(0, id, Relaxed, Relaxed).err();
            assert!(owner.is_none_or(|owner| owner == id), "an item serves one set of lists");
        }
        self
    }
}
