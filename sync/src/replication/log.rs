//! The circular log that orders the operations on all replicas.
//!
//! A position is reserved, filled, and then applied by each replica. The last of them frees its slot.

use alloc::boxed::Box;

use crate::per_cpu::CachePadded;
use crate::platform::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::platform::{AtomicU64, AtomicUsize, UnsafeCell, relax};

pub struct Log<O> {
    tail: CachePadded<AtomicU64>,
    /// Their number is a power of two.
    slots: Box<[Slot<O>]>,
    replicas: usize,
}

struct Slot<O> {
    /// Twice the position that it is for, plus one once that is filled.
    state: AtomicU64,
    yet_to_apply: AtomicUsize,
    operation: UnsafeCell<Option<O>>,
}

// SAFETY: `state` and `yet_to_apply` give an operation to its filler, to the replicas, then to the last of them.
unsafe impl<O: Send + Sync> Sync for Log<O> {}

/// A position that must be filled, since every replica will wait for it.
pub struct Reserved<'a, O> {
    log: &'a Log<O>,
    position: u64,
}

impl<O> Log<O> {
    pub fn new(len: usize, replicas: usize) -> Self {
        let slot = |position: usize| Slot {
            state: AtomicU64::new(2 * position as u64),
            yet_to_apply: AtomicUsize::new(0),
            operation: UnsafeCell::new(None),
        };
        Self {
            tail: CachePadded::default(),
            slots: (0..len.next_power_of_two()).map(slot).collect(),
            replicas,
        }
    }

    /// The first position that is not reserved.
    #[inline]
    pub fn tail(&self) -> u64 {
        self.tail.load(SeqCst)
    }

    #[inline]
    fn slot(&self, position: u64) -> &Slot<O> {
        &self.slots[position as usize & (self.slots.len() - 1)]
    }

    fn slot_once_in(&self, position: u64, state: u64) -> &Slot<O> {
        let slot = self.slot(position);
        while slot.state.load(Acquire) != state {
            relax();
        }
        slot
    }

    /// Takes `count` positions, at least one, in one step. `None` until every replica has made room.
    #[inline]
    pub fn reserve(&self, count: usize) -> Option<impl Iterator<Item = Reserved<'_, O>>> {
        let past_them = |tail: u64| {
            let last = tail + count as u64 - 1;
            (self.slot(last).state.load(Acquire) >= 2 * last).then_some(last + 1)
        };
        let first = self.tail.fetch_update(SeqCst, SeqCst, past_them).ok()?;
        Some((first..first + count as u64).map(|position| Reserved { log: self, position }))
    }

    /// Waits for a reserved position to be filled, and shows it to `apply`.
    ///
    /// # Safety
    /// Each replica does this once for each position.
    #[inline]
    pub unsafe fn consume(&self, position: u64, apply: impl FnOnce(&O)) {
        let slot = self.slot_once_in(position, 2 * position + 1);
        // SAFETY: the operation stays until this replica has been counted.
        slot.operation.with(|operation| unsafe { &*operation }.as_ref().map(apply));
        if slot.yet_to_apply.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: all replicas are done with it, and the next filler waits for the state.
            slot.operation.with_mut(|operation| unsafe { *operation = None });
            slot.state.store(2 * (position + self.slots.len() as u64), Release);
        }
    }
}

impl<O> Reserved<'_, O> {
    #[inline]
    pub fn fill(self, operation: O) {
        let slot = self.log.slot_once_in(self.position, 2 * self.position);
        // SAFETY: the slot is free, and is for the position that only this has.
        slot.operation.with_mut(|held| unsafe { *held = Some(operation) });
        slot.yet_to_apply.store(self.log.replicas, Relaxed);
        slot.state.store(2 * self.position + 1, Release);
    }
}
