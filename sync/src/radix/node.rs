//! Nodes, and the words in their slots.
//!
//! | Bits | Of an empty slot | Of a value | Of a link to a child |
//! |---|---|---|---|
//! | 0 | The lock | The lock | 0 |
//! | 1 | 0 | 0 | 1 |
//! | 2 | 0 | 1 | The child's address, from here up |
//! | 3 to 10 | 0 | The tag | |
//! | 11 up | 0 | The object's address, or 0 | |
//!
//! A slot owns its child, or one reference to its object. A link stays until the whole tree is locked.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{ControlFlow, Range};
use core::ptr;

use super::Value;
use crate::platform::Ordering::{Acquire, Relaxed, Release};
use crate::platform::{AtomicUsize, relax};

/// A level takes this many bits of a key. Small nodes keep a sparse tree cheap to copy.
pub const BITS: u32 = 5;
const FANOUT: usize = 1 << BITS;
pub const ROOT_SHIFT: u32 = 6 * BITS;

pub const EMPTY: usize = 0;
pub const LOCKED: usize = 1;
const LINK: usize = 2;
const VALUE: usize = 4;
const TAG_SHIFT: u32 = 3;
/// An address loses its top byte, which only repeats the bit below. Its three lowest bits are zero.
const OBJECT_SHIFT: u32 = 8;

/// The word does not own the object.
#[inline]
pub fn word_of<T>(value: &Value<T>) -> usize {
    let object = value.object.as_ref().map_or(0, |object| Arc::as_ptr(object).expose_provenance());
    object << OBJECT_SHIFT | usize::from(value.tag) << TAG_SHIFT | VALUE
}

#[inline]
pub fn tag_of(word: usize) -> u8 {
    (word >> TAG_SHIFT) as u8
}

/// # Safety
/// `word` is no link, and the result is dropped only in place of a reference that the word owned.
#[inline]
pub unsafe fn object_of<T>(word: usize) -> Option<Arc<T>> {
    let address = (word as isize >> OBJECT_SHIFT) as usize & !7;
    // SAFETY: `word_of` took the address from an `Arc<T>`, whose counts align it to eight bytes.
    (address != 0).then(|| unsafe { Arc::from_raw(ptr::with_exposed_provenance(address)) })
}

/// Takes one more reference to the word's object, and gives the word.
///
/// # Safety
/// `word` is no link, and something keeps its object alive.
#[inline]
pub unsafe fn retain<T>(word: usize) -> usize {
    // SAFETY: neither the borrowed reference nor the new one is dropped.
    let _ = ManuallyDrop::new(unsafe { ManuallyDrop::new(object_of::<T>(word)) }.as_ref().cloned());
    word
}

#[repr(align(64))]
pub struct Node<T> {
    slots: [AtomicUsize; FANOUT],
    objects: PhantomData<Arc<T>>,
}

/// A node, with the number of key bits that lie below its slots.
pub struct Level<'a, T> {
    pub node: &'a Node<T>,
    pub shift: u32,
}

impl<T> Clone for Level<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Level<'_, T> {}

impl<T> Node<T> {
    #[inline]
    pub fn filled(word: usize) -> Box<Self> {
        let slots = core::array::from_fn(|_| AtomicUsize::new(word));
        Box::write(Box::new_uninit(), Self { slots, objects: PhantomData })
    }

    #[inline]
    fn into_link(self: Box<Self>) -> usize {
        Box::into_raw(self).expose_provenance() | LINK
    }

    #[inline]
    fn linked(word: usize) -> Option<*mut Self> {
        (word & LINK != 0).then(|| ptr::with_exposed_provenance_mut(word - LINK))
    }

    /// Gives up what a word owns.
    ///
    /// # Safety
    /// The word has left its slot, and nobody is below it.
    #[inline]
    unsafe fn release(word: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match Self::linked(word) {
                Some(child) => drop(Box::from_raw(child)),
                None => drop(object_of::<T>(word)),
            }
        }
    }

    /// # Safety
    /// Nobody is changing the tree.
    pub unsafe fn copy(&self) -> Box<Self> {
        let copy = Self::filled(EMPTY);
        for (own, theirs) in self.slots.iter().zip(&copy.slots) {
            let word = own.load(Relaxed);
            if word != EMPTY {
                // SAFETY: the slot keeps its child or its object alive, as the caller promises.
                let copied = unsafe {
                    match Self::linked(word) {
                        Some(child) => (*child).copy().into_link(),
                        None => retain::<T>(word),
                    }
                };
                theirs.store(copied, Relaxed);
            }
        }
        copy
    }

    /// Folds each node below whose slots are all alike into its parent's slot. Gives how many nodes are
    /// left, this one included.
    ///
    /// # Safety
    /// Nobody else is in the tree, and no `Level` below this node is used again.
    pub unsafe fn fold(&self) -> usize {
        let mut nodes = 1;
        for slot in &self.slots {
            let link = slot.load(Relaxed);
            let Some(child) = Self::linked(link) else { continue };
            // SAFETY: the slot owns the child, and the caller's promise covers it.
            unsafe {
                let (below, first) = ((*child).fold(), (*child).slots[0].load(Relaxed));
                if below == 1 && (*child).slots.iter().all(|slot| slot.load(Relaxed) == first) {
                    slot.store(retain::<T>(first), Relaxed);
                    Self::release(link);
                } else {
                    nodes += below;
                }
            }
        }
        nodes
    }
}

impl<T> Drop for Node<T> {
    fn drop(&mut self) {
        for word in self.slots.iter().map(|slot| slot.load(Relaxed)).filter(|&word| word != EMPTY) {
            // SAFETY: the node is going, and its slots with it.
            unsafe { Self::release(word) }
        }
    }
}

impl<'a, T> Level<'a, T> {
    #[inline]
    pub fn slot(self, key: u64) -> &'a AtomicUsize {
        &self.node.slots[(key >> self.shift) as usize % FANOUT]
    }

    /// Where `word`, from one of this node's slots, leads.
    #[inline]
    pub fn below(self, word: usize) -> Option<Self> {
        // SAFETY: a child lives as long as its parent, but for `fold`, whose caller answers for it.
        Node::linked(word).map(|child| Self { node: unsafe { &*child }, shift: self.shift - BITS })
    }

    /// The slots that `keys` overlaps, each with its part of them. They are not empty, and lie in this node.
    #[inline]
    pub fn parts(self, keys: Range<u64>) -> impl DoubleEndedIterator<Item = (&'a AtomicUsize, Range<u64>)> {
        let shift = self.shift;
        (keys.start >> shift..((keys.end - 1) >> shift) + 1).map(move |number| {
            let part = keys.start.max(number << shift)..keys.end.min((number + 1) << shift);
            (&self.node.slots[number as usize % FANOUT], part)
        })
    }

    /// The word that stands for `key`, without its lock.
    #[inline]
    pub fn word_at(mut self, key: u64) -> usize {
        loop {
            let word = self.slot(key).load(Acquire);
            match self.below(word) {
                Some(child) => self = child,
                None => return word & !LOCKED,
            }
        }
    }

    /// Visits the slots that stand for `keys`, in rising order.
    pub fn walk(
        self,
        keys: Range<u64>,
        visit: &mut impl FnMut(&AtomicUsize, Range<u64>, usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        for (slot, part) in self.parts(keys) {
            let word = slot.load(Acquire);
            match self.below(word) {
                Some(child) => child.walk(part, visit)?,
                None => visit(slot, part, word & !LOCKED)?,
            }
        }
        ControlFlow::Continue(())
    }

    /// Everybody locks in rising order, so nobody waits in a circle.
    pub fn lock(self, keys: Range<u64>) {
        for (slot, part) in self.parts(keys) {
            loop {
                let word = slot.load(Acquire);
                if let Some(child) = self.below(word) {
                    break child.lock(part);
                }
                if word & LOCKED == 0 && slot.compare_exchange(word, word | LOCKED, Acquire, Relaxed).is_ok()
                {
                    break;
                }
                relax();
            }
        }
    }

    /// Replaces the folded slot for `key` with a child that says the same. If the slot is locked, the
    /// lock passes to those of the child's slots that overlap `held`.
    ///
    /// # Safety
    /// The caller holds the slot, which is no link and is above the lowest level.
    pub unsafe fn unfold(self, key: u64, held: &Range<u64>) -> Self {
        let (slot, first) = (self.slot(key), key >> self.shift << self.shift);
        let word = slot.load(Relaxed);
        let child = Node::<T>::filled(word & !LOCKED);
        // SAFETY: the slot's own reference keeps the object alive, and passes to the first new slot.
        (1..FANOUT).for_each(|_| _ = unsafe { retain::<T>(word) });
        if word & LOCKED != 0 {
            let part = held.start.max(first)..held.end.min(first + (1 << self.shift));
            let level = Level { node: &*child, shift: self.shift - BITS };
            level.parts(part).for_each(|(slot, _)| slot.store(word, Relaxed));
        }
        let link = child.into_link();
        slot.store(link, Release);
        self.below(link).expect("it is a link")
    }

    /// Lowers `top` until `len` keys below it are empty. False if `keys` ends first.
    pub fn find_gap(self, keys: Range<u64>, top: &mut u64, len: u64) -> bool {
        self.parts(keys).rev().any(|(slot, part)| {
            let word = slot.load(Acquire);
            if let Some(child) = self.below(word) {
                return child.find_gap(part, top, len);
            }
            if word & !LOCKED != EMPTY {
                *top = part.start;
            }
            *top - part.start >= len
        })
    }
}
