//! One node's copy of what one log orders, under a distributed reader lock.

use smallvec::SmallVec;

use super::Sequential;
use super::log::Log;
use crate::per_cpu::{CachePadded, PerCpu};
use crate::platform::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::platform::{
    self, AtomicBool, AtomicU64, AtomicUsize, LockClass, PreemptGuard, SpinLock, UnsafeCell, relax,
};

pub struct Replica<S: Sequential> {
    class: LockClass,
    node: usize,
    /// The first position of the log that it has not applied.
    applied: AtomicU64,
    /// Keeps new readers out.
    is_changing: AtomicBool,
    state: UnsafeCell<S>,
    slots: PerCpu<CpuSlot<S::Operation>>,
    has_combiner: CachePadded<AtomicBool>,
    /// The set of CPUs whose request has not reached the log.
    waiting: CachePadded<AtomicU64>,
}

/// What one CPU writes.
struct CpuSlot<O> {
    readers: AtomicUsize,
    /// On a host, threads that act as one CPU take turns to make a request.
    requester: SpinLock<()>,
    request: SpinLock<Option<O>>,
}

// SAFETY: only the combiner changes the state, and only when it has no reader.
unsafe impl<S: Sequential> Sync for Replica<S> {}

/// The right to change a replica, and to append its node's requests.
pub struct Combiner<'a, S: Sequential>(&'a Replica<S>, PreemptGuard);

impl<S: Sequential> Replica<S> {
    pub fn new(node: usize) -> Self {
        let slot = || CpuSlot {
            readers: AtomicUsize::new(0),
            requester: SpinLock::new(()),
            request: SpinLock::new(None),
        };
        Self {
            class: LockClass::new(),
            node,
            applied: AtomicU64::new(0),
            is_changing: AtomicBool::new(false),
            state: UnsafeCell::new(S::default()),
            slots: PerCpu::new(slot),
            has_combiner: CachePadded::default(),
            waiting: CachePadded::default(),
        }
    }

    #[inline]
    pub fn try_combine(&self) -> Option<Combiner<'_, S>> {
        let is_free = !self.has_combiner.load(Relaxed)
            && self.has_combiner.compare_exchange(false, true, Acquire, Relaxed).is_ok();
        is_free.then(|| Combiner(self, PreemptGuard::new()))
    }

    /// Returns once it has applied all that is in the log now.
    #[inline]
    pub fn catch_up(&self, log: &Log<S::Operation>) {
        let tail = log.tail();
        while self.applied.load(Acquire) < tail {
            self.try_combine().map_or_else(relax, |combiner| combiner.apply(log));
        }
    }

    #[inline]
    pub fn read<R>(&self, look: impl FnOnce(&S) -> R) -> R {
        let (_held, _preempt) = (self.class.acquire::<S>(), PreemptGuard::new());
        let readers = &self.slots.here().readers;
        // The combiner raises its flag and then looks at the slots, so one of the two sees the other.
        while (readers.fetch_add(1, SeqCst), self.is_changing.load(SeqCst)).1 {
            readers.fetch_sub(1, Relaxed);
            while self.is_changing.load(Relaxed) {
                relax();
            }
        }
        // SAFETY: the combiner waits for this reader.
        let seen = self.state.with(|state| look(unsafe { &*state }));
        readers.fetch_sub(1, Release);
        seen
    }

    /// Leaves `operation` for the combiner, and returns once it is in the log. Should the caller become
    /// the combiner first, it calls `serve`.
    #[cold]
    pub fn request(&self, operation: S::Operation, serve: impl Fn(Combiner<'_, S>)) {
        let cpu = platform::cpu();
        let slot = self.slots.of(cpu);
        let _only_requester = slot.requester.lock();
        *slot.request.lock() = Some(operation);
        self.waiting.fetch_or(1 << cpu, Release);
        while self.waiting.load(Acquire) & 1 << cpu != 0 {
            self.try_combine().map_or_else(relax, &serve);
        }
    }
}

impl<S: Sequential> Combiner<'_, S> {
    /// Has `append` put `own` and the node's requests in the log, as one batch.
    #[inline]
    pub fn serve(&self, own: Option<S::Operation>, append: impl FnOnce(SmallVec<[S::Operation; 1]>)) {
        let (mut batch, waiting): (SmallVec<_>, _) =
            (own.into_iter().collect(), self.0.waiting.load(Acquire));
        if waiting != 0 {
            let slots = self.0.slots.iter().enumerate().filter(|(cpu, _)| waiting & 1 << cpu != 0);
            batch.extend(slots.filter_map(|(_, slot)| slot.request.lock().take()));
        }
        if !batch.is_empty() {
            append(batch);
        }
        if waiting != 0 {
            self.0.waiting.fetch_and(!waiting, AcqRel);
        }
    }

    /// Applies all that is in the log. What that allocates comes from the replica's node, whoever does it.
    pub fn apply(&self, log: &Log<S::Operation>) {
        let replica = self.0;
        let positions = replica.applied.load(Relaxed)..log.tail();
        if positions.is_empty() {
            return;
        }
        let _held = replica.class.acquire::<S>();
        replica.is_changing.swap(true, SeqCst);
        for slot in replica.slots.iter() {
            while slot.readers.load(SeqCst) != 0 {
                relax();
            }
        }
        platform::on_node(replica.node, || {
            for position in positions.clone() {
                // SAFETY: no reader is in, this is the only combiner, and `applied` moves past the position.
                replica.state.with_mut(|state| unsafe {
                    log.consume(position, |operation| (*state).apply(operation))
                });
            }
        });
        replica.is_changing.store(false, Release);
        replica.applied.store(positions.end, Release);
    }
}

impl<S: Sequential> Drop for Combiner<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.0.has_combiner.store(false, Release);
    }
}
