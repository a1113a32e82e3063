//! The radix tree of RadixVM: a value for each key, where CPUs that lock separate ranges of keys write
//! to no common cache line.
//!
//! A range with one value is *folded* into the highest slots that it fills. Each slot has a lock bit,
//! and the way down to a slot only reads.
//!
//! What keeps a node alive under a reader is a lock that belongs to the reader's CPU, as in a big-reader lock. Whoever
//! takes every CPU lock has the tree to itself, needs no slot locks, and may free nodes. That happens once
//! the tree has doubled or its contents have halved, so a range that is set and cleared over and over
//! keeps its nodes. Until [`RadixTree::spread`] there is only one CPU lock.

mod cpu_lock;
mod guard;
mod node;

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::cell::UnsafeCell;
use core::ops::Range;
use core::sync::atomic::{Ordering, fence};

use cpu_lock::{Count, CpuLock};
pub use guard::Guard;
use node::{BITS, EMPTY, Level, Node, ROOT_SHIFT};
use spin::Once;

use crate::platform::{LockClass, PreemptGuard, Rank};

/// Keys are below this.
pub const KEYS: u64 = 1 << (ROOT_SHIFT + BITS);
pub const NODE_BYTES: usize = size_of::<Node<()>>();
/// This many nodes for each CPU are not worth stopping the others for.
pub const SPARE_NODES: usize = 256;

/// Two are equal if they have the same tag and the very same object. One with no object is only bits in
/// a slot, so its copies share nothing.
pub struct Value<T> {
    pub tag: u8,
    pub object: Option<Arc<T>>,
}

impl<T> PartialEq for Value<T> {
    fn eq(&self, other: &Self) -> bool {
        node::word_of(self) == node::word_of(other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Those that have a value.
    pub keys: u64,
    /// Longest ranges with one value. Changes that race on adjacent keys may miscount until the next tidy.
    pub runs: usize,
    pub nodes: usize,
}

pub struct RadixTree<T> {
    class: LockClass,
    /// Trees that have one CPU lock may share it, and then only read it.
    root: UnsafeCell<Arc<Node<T>>>,
    /// It is taken first by whoever takes them all, and has the counts as of then.
    main: CpuLock,
    cpu_locks: Once<Box<[CpuLock]>>,
    tidied_runs: Count,
    tidied_nodes: Count,
}

// SAFETY: the root is read only under a CPU lock, and replaced only under all of them.
unsafe impl<T: Send + Sync> Sync for RadixTree<T> {}

impl<T> Default for RadixTree<T> {
    fn default() -> Self {
        Self::with_root(Node::filled(EMPTY).into(), Usage { keys: 0, runs: 0, nodes: 1 })
    }
}

impl<T> RadixTree<T> {
    fn with_root(root: Arc<Node<T>>, usage: Usage) -> Self {
        let (root, (tidied_runs, tidied_nodes)) = (root.into(), Default::default());
        let class = LockClass::ranked(Rank::AddressSpace);
        let tree =
            Self { class, root, main: CpuLock::default(), cpu_locks: Once::new(), tidied_runs, tidied_nodes };
        tree.main.keys.set(usage.keys as isize);
        tree.main.runs.set(usage.runs as isize);
        tree.main.nodes.set(usage.nodes as isize);
        tree
    }

    /// Lets this many CPUs in at once. Only the first call counts.
    pub fn spread(&self, cpus: usize) {
        let (_held, _preempt) = (self.class.acquire::<T>(), PreemptGuard::new());
        self.main.lock();
        self.cpu_locks.call_once(|| {
            // SAFETY: the main lock is still the only one.
            unsafe { self.stop_sharing() };
            (0..cpus).map(|_| CpuLock::default()).collect()
        });
        self.main.unlock();
    }

    /// Locks `keys`, and perhaps some around them. The caller holds no other guard of this tree, and
    /// does not sleep while it has this one.
    #[inline]
    pub fn lock(&self, cpu: usize, keys: Range<u64>) -> Guard<'_, T> {
        assert!(keys.start <= keys.end && keys.end <= KEYS, "keys out of range");
        let (held, own) = (self.class.acquire::<T>(), self.cpu_locks().get(cpu));
        match own {
            Some(own) => own.lock(),
            None => self.lock_every_cpu(),
        }
        Guard::new(self, own, keys, held)
    }

    /// Waits for every other guard to go, and keeps new ones out.
    pub fn lock_all(&self) -> Guard<'_, T> {
        let held = self.class.acquire::<T>();
        self.lock_every_cpu();
        Guard::new(self, None, 0..KEYS, held)
    }

    #[inline]
    fn cpu_locks(&self) -> &[CpuLock] {
        self.cpu_locks.get().map_or(&[], |cpu_locks| cpu_locks)
    }

    /// Only for one who holds a CPU lock.
    #[inline]
    fn root(&self) -> Level<'_, T> {
        // SAFETY: the root is replaced only by one who holds every CPU lock.
        Level { node: unsafe { &*self.root.get() }, shift: ROOT_SHIFT }
    }

    /// Copies the nodes if another tree has them too, and says whether it did.
    ///
    /// # Safety
    /// The caller holds every CPU lock. After a copy it uses no `Level` from before.
    #[inline]
    unsafe fn stop_sharing(&self) -> bool {
        // SAFETY: the caller's promise.
        let root = unsafe { &mut *self.root.get() };
        let is_shared = Arc::strong_count(root) != 1;
        if is_shared {
            // SAFETY: nobody changes nodes that are shared.
            *root = unsafe { root.copy() }.into();
        }
        // As in `Arc::get_mut`: a tree that has let go of them has finished reading them.
        fence(Ordering::Acquire);
        is_shared
    }

    #[inline]
    fn lock_every_cpu(&self) {
        self.main.lock();
        for cpu_lock in self.cpu_locks() {
            cpu_lock.lock();
            self.main.take_counts_of(cpu_lock);
        }
    }

    #[inline]
    fn unlock_every_cpu(&self) {
        self.cpu_locks().iter().for_each(CpuLock::unlock);
        self.main.unlock();
    }

    #[inline]
    fn is_untidy(&self, usage: Usage) -> bool {
        let spare = SPARE_NODES * self.cpu_locks().len().max(1);
        let (runs, nodes) = (self.tidied_runs.get() as usize, self.tidied_nodes.get() as usize);
        usage.nodes > nodes + nodes.max(spare) || nodes > spare && usage.runs < runs / 2
    }
}
