//! A locked range of keys.
//!
//! A guard that took only its own CPU lock holds exactly the slots that stand for its keys, folded or not.
//! One that took every CPU lock holds no slot, and needs none.

use alloc::sync::Arc;
use core::ops::ControlFlow::{Break, Continue};
use core::ops::Range;

use smallvec::SmallVec;

use super::cpu_lock::CpuLock;
use super::node::{self, BITS, EMPTY, LOCKED, Level};
use super::{KEYS, RadixTree, Usage, Value};
use crate::platform::Ordering::{Acquire, Release};
use crate::platform::{Held, PreemptGuard};

pub struct Guard<'a, T> {
    tree: &'a RadixTree<T>,
    /// With none, it has them all.
    cpu_lock: Option<&'a CpuLock>,
    keys: Range<u64>,
    /// The lowest node that covered all the keys when they were locked.
    top: Level<'a, T>,
    has_changed: bool,
    held: Option<Held>,
    _preempt: PreemptGuard,
    /// Dropped after the locks are, since the end of an object may sleep.
    removed: SmallVec<[Arc<T>; 2]>,
}

/// One `set`, on its way from left to right.
struct Change {
    word: usize,
    /// The old word of the key before.
    previous: usize,
    old_keys: u64,
    old_runs: isize,
}

#[inline]
fn starts_run(previous: usize, word: usize) -> isize {
    (word != EMPTY && word != previous).into()
}

impl<'a, T> Guard<'a, T> {
    #[inline]
    pub(super) fn new(
        tree: &'a RadixTree<T>,
        cpu_lock: Option<&'a CpuLock>,
        keys: Range<u64>,
        held: Held,
    ) -> Self {
        let top = Self::top_of(tree, &keys);
        if cpu_lock.is_some() && !keys.is_empty() {
            top.lock(keys.clone());
        }
        let (_preempt, removed) = Default::default();
        Self { tree, cpu_lock, keys, top, has_changed: false, held: Some(held), _preempt, removed }
    }

    /// The caller holds a CPU lock.
    #[inline]
    fn top_of(tree: &'a RadixTree<T>, keys: &Range<u64>) -> Level<'a, T> {
        let (mut top, differing) = (tree.root(), keys.start ^ keys.end.wrapping_sub(1));
        while !keys.is_empty()
            && differing >> top.shift == 0
            && let Some(child) = top.below(top.slot(keys.start).load(Acquire))
        {
            top = child;
        }
        top
    }

    /// Comes before any change that a tree with one CPU lock can have.
    #[inline]
    fn own_the_nodes(&mut self) {
        // SAFETY: this guard holds every CPU lock, and looks for its `top` again.
        if self.cpu_lock.is_none() && unsafe { self.tree.stop_sharing() } {
            self.top = Self::top_of(self.tree, &self.keys);
        }
    }

    /// The keys that it holds. Unless a method says otherwise, it panics on any other.
    #[inline]
    pub fn keys(&self) -> Range<u64> {
        self.keys.clone()
    }

    #[inline]
    pub fn is_of(&self, tree: &RadixTree<T>) -> bool {
        core::ptr::eq(self.tree, tree)
    }

    /// Exact if the whole tree is locked. Otherwise it supposes that every CPU has done as this one has,
    /// so a bound that each CPU keeps to holds for the tree.
    #[inline]
    pub fn usage(&self) -> Usage {
        let main = &self.tree.main;
        self.cpu_lock
            .map_or_else(|| main.plus(main, 0), |cpu_lock| main.plus(cpu_lock, self.tree.cpu_locks().len()))
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<Value<T>> {
        assert!(self.keys.contains(&key), "the key is not locked");
        self.value(self.top.word_at(key))
    }

    /// The lowest run in `keys`, cut to fit them.
    pub fn first_run(&self, keys: Range<u64>) -> Option<(Range<u64>, Value<T>)> {
        let (mut run, mut found) = (0..0, EMPTY);
        if self.holds_some(&keys) {
            let _ = self.top.walk(keys, &mut |_, part, word| {
                match found {
                    EMPTY => (run, found) = (part, word),
                    _ if word == found => run.end = part.end,
                    _ => return Break(()),
                }
                Continue(())
            });
        }
        self.value(found).map(|value| (run, value))
    }

    /// The start of the highest `len` empty keys within `keys`. They need not be locked, but if they are
    /// not, the answer is only a hint.
    pub fn find_gap(&self, keys: Range<u64>, len: u64) -> Option<u64> {
        let keys = keys.start..keys.end.min(KEYS);
        let mut top = keys.end;
        let is_found = !keys.is_empty() && self.level_over(&keys).find_gap(keys, &mut top, len);
        is_found.then(|| top - len)
    }

    /// Gives how many of the keys had a value.
    pub fn set(&mut self, keys: Range<u64>, value: Option<&Value<T>>) -> u64 {
        if !self.holds_some(&keys) {
            return 0;
        }
        self.own_the_nodes();
        let word = value.map_or(EMPTY, node::word_of);
        let (before, after) = (self.peek(keys.start.wrapping_sub(1)), self.peek(keys.end));
        let mut change = Change { word, previous: before, old_keys: 0, old_runs: 0 };
        self.store(self.top, keys.clone(), &mut change);

        let (counts, new_keys) = (self.counts(), if word == EMPTY { 0 } else { keys.end - keys.start });
        let old_runs = change.old_runs + starts_run(change.previous, after);
        counts.runs.add(starts_run(before, word) + starts_run(word, after) - old_runs);
        counts.keys.add(new_keys as isize - change.old_keys as isize);
        self.has_changed = true;
        change.old_keys
    }

    /// Gives `key` a slot of its own, so that those who lock keys near it from now on need not meet.
    #[inline]
    pub fn isolate(&mut self, key: u64) {
        assert!(self.keys.contains(&key), "the key is not locked");
        let mut level = self.top;
        while self.cpu_lock.is_some() && level.shift != 0 {
            level = level.below(level.slot(key).load(Acquire)).unwrap_or_else(|| self.unfold(level, key));
        }
    }

    /// Frees the nodes that are empty or can be folded, and counts afresh. It takes the whole tree.
    pub fn tidy(&mut self) {
        self.own_the_nodes();
        let (tree, mut previous, mut runs) = (self.whole_tree(), EMPTY, 0);
        // SAFETY: this guard holds every CPU lock, and its own `top` is the root.
        let nodes = unsafe { tree.root().node.fold() } as isize;
        let _ = tree.root().walk(0..KEYS, &mut |_, _, word| {
            runs += starts_run(core::mem::replace(&mut previous, word), word);
            Continue(())
        });
        [&tree.main.nodes, &tree.tidied_nodes].iter().for_each(|count| count.set(nodes));
        [&tree.main.runs, &tree.tidied_runs].iter().for_each(|count| count.set(runs));
    }

    /// A tree with the same values, and one CPU lock. If this has one CPU lock too, the two share their nodes
    /// until either changes. It takes the whole tree.
    pub fn copy(&self) -> RadixTree<T> {
        let tree = self.whole_tree();
        // SAFETY: this guard holds every CPU lock.
        let root = unsafe {
            if tree.cpu_locks().is_empty() {
                (*tree.root.get()).clone()
            } else {
                tree.root().node.copy().into()
            }
        };
        let copy = RadixTree::with_root(root, self.usage());
        copy.tidied_runs.set(tree.tidied_runs.get());
        copy.tidied_nodes.set(tree.tidied_nodes.get());
        copy
    }

    fn whole_tree(&self) -> &'a RadixTree<T> {
        assert!(self.cpu_lock.is_none() && self.keys == (0..KEYS), "the whole tree is not locked");
        self.tree
    }

    #[inline]
    fn holds_some(&self, keys: &Range<u64>) -> bool {
        let is_held = self.keys.start <= keys.start && keys.end <= self.keys.end;
        assert!(is_held || keys.is_empty(), "the keys are not locked");
        !keys.is_empty()
    }

    #[inline]
    fn counts(&self) -> &'a CpuLock {
        self.cpu_lock.unwrap_or(&self.tree.main)
    }

    /// A node that covers `keys`, which need not be locked.
    #[inline]
    fn level_over(&self, keys: &Range<u64>) -> Level<'a, T> {
        let differing = (keys.start ^ self.keys.start) | ((keys.end - 1) ^ self.keys.start);
        if differing >> (self.top.shift + BITS) == 0 { self.top } else { self.tree.root() }
    }

    /// The word of any key, only to be compared.
    #[inline]
    fn peek(&self, key: u64) -> usize {
        if key < KEYS { self.level_over(&(key..key + 1)).word_at(key) } else { EMPTY }
    }

    /// `word` is from a slot that this guard holds.
    #[inline]
    fn value(&self, word: usize) -> Option<Value<T>> {
        // SAFETY: the slot keeps the object alive, and the value gets a reference of its own.
        (word != EMPTY).then(|| unsafe {
            node::retain::<T>(word);
            Value { tag: node::tag_of(word), object: node::object_of(word) }
        })
    }

    fn unfold(&mut self, level: Level<'a, T>, key: u64) -> Level<'a, T> {
        self.counts().nodes.add(1);
        self.has_changed = true;
        // SAFETY: both callers found a folded slot for a key that this guard holds.
        unsafe { level.unfold(key, &self.keys) }
    }

    fn store(&mut self, level: Level<'a, T>, keys: Range<u64>, change: &mut Change) {
        for (slot, part) in level.parts(keys) {
            let found = slot.load(Acquire);
            let (old, len) = (found & !LOCKED, part.end - part.start);
            let splits = len != 1 << level.shift && old != change.word;
            if let Some(child) = level.below(found).or_else(|| splits.then(|| self.unfold(level, part.start)))
            {
                self.store(child, part, change);
                continue;
            }
            if old != change.word {
                // SAFETY: the caller of `set` keeps the new object alive. The old one's reference leaves
                // the slot, which this guard holds.
                let object = unsafe {
                    node::retain::<T>(change.word);
                    node::object_of::<T>(old)
                };
                slot.store(change.word | found & LOCKED, Release);
                // One reference is enough to put off an object's end.
                if let Some(object) = object
                    && !self.removed.last().is_some_and(|last| Arc::ptr_eq(last, &object))
                {
                    self.removed.push(object);
                }
            }
            if old != EMPTY {
                change.old_keys += len;
                change.old_runs += starts_run(change.previous, old);
            }
            change.previous = old;
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        let is_untidy = self.has_changed && self.tree.is_untidy(self.usage());
        match self.cpu_lock {
            Some(cpu_lock) => {
                if !self.keys.is_empty() {
                    let _ = self.top.walk(self.keys(), &mut |slot, _, word| {
                        slot.store(word, Release);
                        Continue(())
                    });
                }
                cpu_lock.unlock();
            }
            None => self.tree.unlock_every_cpu(),
        }
        self.held = None;
        if is_untidy {
            self.tree.lock_all().tidy();
        }
    }
}
