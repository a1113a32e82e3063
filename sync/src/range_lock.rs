//! Reader-writer locks on the segments of a file, so that uses of different parts run together.
//!
//! A segment is a page, and has a lock on a cache line of its own, in a radix tree that grows on demand.
//! Most files never have two writers, so a lock covers the whole file until several CPUs write to it. It does
//! so too for a very long range, and when the trees have taken all the memory that they may.
//!
//! Waiters spin, so no holder may sleep, or take a second range of the same lock.

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use smallvec::SmallVec;

use crate::per_cpu::CachePadded;
use crate::platform::{self, Once, Rank};
use crate::read_mostly::{Exclusive, ReadMostly, Shared};

const SEGMENT: u64 = 4096;
const FANOUT_BITS: u32 = 6;
const FANOUT: usize = 1 << FANOUT_BITS;
const HEIGHTS: usize = (u64::BITS - SEGMENT.ilog2()).div_ceil(FANOUT_BITS) as usize;
const MAX_SEGMENTS: u64 = 256;
/// A node takes at most a page.
const MAX_NODES_OF_ONE_LOCK: usize = 256;
const MAX_NODES: usize = 1024;
/// The changes of writing CPU after which a lock is split.
const HANDOVERS: u8 = 4;

static NODES: AtomicUsize = AtomicUsize::new(0);
static NEVER_SPLITS: AtomicBool = AtomicBool::new(false);

pub struct RangeLock {
    /// Whoever holds a segment shares this.
    whole: ReadMostly<Whole>,
    /// A hint that `whole` has a tree.
    is_split: AtomicBool,
}

#[derive(Default)]
struct Whole {
    tree: Option<Box<Tree>>,
    last_writer: u8,
    handovers: u8,
}

#[derive(Default)]
struct Tree {
    /// By height, so that the start of a file is found in few steps and a root never moves.
    roots: [Once<Node>; HEIGHTS],
    nodes: AtomicUsize,
}

enum Node {
    Leaf(Box<[CachePadded<ReadMostly<()>>]>),
    Branch(Box<[Once<Node>]>),
}

enum EitherGuard<'a, T> {
    Shared { _guard: Shared<'a, T> },
    Exclusive { _guard: Exclusive<'a, T> },
}

/// Holds a range until it is dropped.
pub struct RangeGuard<'a> {
    // These go first, since they lie in the tree that `whole` keeps.
    segments: SmallVec<[EitherGuard<'a, ()>; 2]>,
    _whole: EitherGuard<'a, Whole>,
}

impl RangeGuard<'_> {
    /// Whether others may hold other ranges for writing.
    #[inline]
    pub fn is_partial(&self) -> bool {
        !self.segments.is_empty()
    }
}

impl Default for RangeLock {
    #[cfg_attr(debug_assertions, track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

impl RangeLock {
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn new() -> Self {
        Self { whole: ReadMostly::default().ranked(Rank::FileRange), is_split: AtomicBool::new(false) }
    }

    /// Keeps every lock a whole-file lock, as the baseline for measurements.
    pub fn never_split() {
        NEVER_SPLITS.store(true, Relaxed);
    }

    #[inline]
    pub fn read(&self, bytes: Range<u64>) -> RangeGuard<'_> {
        let whole = self.whole.read();
        match whole.tree {
            None => RangeGuard { segments: SmallVec::new(), _whole: EitherGuard::Shared { _guard: whole } },
            Some(_) => {
                self.lock_segments(whole, bytes, |segment| EitherGuard::Shared { _guard: segment.read() })
            }
        }
    }

    #[inline]
    pub fn write(&self, bytes: Range<u64>) -> RangeGuard<'_> {
        if self.is_split.load(Relaxed) {
            return self.lock_segments(self.whole.read(), bytes, |segment| EitherGuard::Exclusive {
                _guard: segment.lock(),
            });
        }
        let (mut whole, cpu) = (self.whole.lock(), platform::cpu() as u8);
        if core::mem::replace(&mut whole.last_writer, cpu) != cpu {
            whole.handovers = whole.handovers.wrapping_add(1);
            if whole.handovers == HANDOVERS && !NEVER_SPLITS.load(Relaxed) {
                self.set_tree(&mut whole, Some(Box::default()));
            }
        }
        RangeGuard { segments: SmallVec::new(), _whole: EitherGuard::Exclusive { _guard: whole } }
    }

    /// Splits it now, and not once several CPUs are seen to write.
    pub fn split(&self) {
        self.set_tree(&mut self.whole.lock(), Some(Box::default()));
    }

    fn set_tree(&self, whole: &mut Whole, tree: Option<Box<Tree>>) {
        self.is_split.store(tree.is_some(), Relaxed);
        (whole.tree, whole.handovers) = (tree, 0);
    }

    /// Segments are taken in rising order, so there is no deadlock.
    fn lock_segments<'a>(
        &'a self,
        whole: Shared<'a, Whole>,
        bytes: Range<u64>,
        hold: impl Fn(&'a ReadMostly<()>) -> EitherGuard<'a, ()>,
    ) -> RangeGuard<'a> {
        let indexes = bytes.start / SEGMENT..bytes.end.div_ceil(SEGMENT);
        let mut is_full = false;
        if let Some(tree) =
            whole.tree.as_deref().filter(|_| indexes.end.wrapping_sub(indexes.start) <= MAX_SEGMENTS)
        {
            // SAFETY: the tree stays while `whole` is held, and that outlasts every segment's guard.
            let tree: &'a Tree = unsafe { &*core::ptr::from_ref(tree) };
            match indexes.map(|index| tree.segment(index).map(&hold)).collect() {
                Some(segments) => {
                    return RangeGuard { segments, _whole: EitherGuard::Shared { _guard: whole } };
                }
                None => is_full = true,
            }
        }
        drop(whole);
        let mut whole = self.whole.lock();
        if is_full {
            self.set_tree(&mut whole, None);
        }
        RangeGuard { segments: SmallVec::new(), _whole: EitherGuard::Exclusive { _guard: whole } }
    }
}

impl Tree {
    /// `None` if it would take a node too many.
    fn segment(&self, index: u64) -> Option<&ReadMostly<()>> {
        let mut height = (index | 1).ilog2() / FANOUT_BITS;
        let mut slot = &self.roots[height as usize];
        loop {
            let digit = (index >> (height * FANOUT_BITS)) as usize % FANOUT;
            match slot.get().or_else(|| self.grow(slot, height))? {
                Node::Leaf(segments) => return Some(&segments[digit]),
                Node::Branch(children) => (slot, height) = (&children[digit], height - 1),
            }
        }
    }

    #[cold]
    fn grow<'a>(&self, slot: &'a Once<Node>, height: u32) -> Option<&'a Node> {
        let is_within_limits =
            self.nodes.load(Relaxed) < MAX_NODES_OF_ONE_LOCK && NODES.load(Relaxed) < MAX_NODES;
        is_within_limits.then(|| {
            slot.call_once(|| {
                self.nodes.fetch_add(1, Relaxed);
                NODES.fetch_add(1, Relaxed);
                match height {
                    0 => Node::Leaf((0..FANOUT).map(|_| CachePadded(ReadMostly::unchecked(()))).collect()),
                    _ => Node::Branch((0..FANOUT).map(|_| Once::default()).collect()),
                }
            })
        })
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        NODES.fetch_sub(*self.nodes.get_mut(), Relaxed);
    }
}
