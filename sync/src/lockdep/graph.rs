//! The lock classes, and the order in which they have been seen to be taken. The graph never has a cycle.

use core::fmt;
use core::panic::Location;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spin::Once;
use spin::mutex::SpinMutex;

use super::Rank;

const MAX_CLASSES: usize = 1024;

/// A hash table with linear probing. A class's index is its id.
static CLASSES: [Once<Class>; MAX_CLASSES] = [const { Once::new() }; MAX_CLASSES];
/// For each class, a bit for each class that has been taken under it.
static EDGES: [[AtomicU64; MAX_CLASSES / 64]; MAX_CLASSES] =
    [const { [const { AtomicU64::new(0) }; MAX_CLASSES / 64] }; MAX_CLASSES];
/// Held to add an edge. Its memory is static, since kernel stacks are small.
static SEARCH: SpinMutex<Search> =
    SpinMutex::new(Search { reached_from: [None; MAX_CLASSES], queue: [ClassId(0); MAX_CLASSES] });

#[derive(Clone, Copy, PartialEq)]
pub struct Class {
    pub site: &'static Location<'static>,
    pub guarded: &'static str,
    pub rank: Option<Rank>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct ClassId(u16);

struct Search {
    reached_from: [Option<ClassId>; MAX_CLASSES],
    queue: [ClassId; MAX_CLASSES],
}

/// The classes between the two ends of a path, or the last few of them, from the end backwards.
#[derive(Default)]
pub struct Path(pub [Option<ClassId>; 6]);

pub fn register(class: Class) -> ClassId {
    let hash = (class.site.line() as usize * 31 + class.site.file().len()) * 31 + class.guarded.len();
    let mut slots = (hash..hash + MAX_CLASSES).map(|slot| slot % MAX_CLASSES);
    let slot = slots.find(|&slot| *CLASSES[slot].call_once(|| class) == class);
    ClassId(slot.expect("there are fewer lock classes than MAX_CLASSES") as u16)
}

/// Notes that `inner` is taken under `outer`, unless a path already leads from `inner` to `outer`.
pub fn add_edge(outer: ClassId, inner: ClassId) -> Result<(), Path> {
    if !outer.has_edge_to(inner) {
        let mut search = SEARCH.lock();
        if let Some(path) = search.path(inner, outer) {
            return Err(path);
        }
        outer.word_for(inner).fetch_or(1 << (inner.0 % 64), Relaxed);
    }
    Ok(())
}

impl Search {
    /// Breadth first, so that the report has the shortest path.
    fn path(&mut self, from: ClassId, to: ClassId) -> Option<Path> {
        self.reached_from.fill(None);
        self.queue[0] = from;
        let (mut visited, mut queued) = (0, 1);
        while visited < queued {
            let class = self.queue[visited];
            visited += 1;
            for next in (0..MAX_CLASSES as u16).map(ClassId).filter(|&next| class.has_edge_to(next)) {
                if self.reached_from[next.index()].is_none() {
                    (self.reached_from[next.index()], self.queue[queued]) = (Some(class), next);
                    queued += 1;
                }
            }
        }
        let before = |class: &ClassId| self.reached_from[class.index()];
        let mut between = core::iter::successors(Some(before(&to)?), before).filter(|&class| class != from);
        Some(Path(core::array::from_fn(|_| between.next())))
    }
}

impl ClassId {
    fn index(self) -> usize {
        self.0.into()
    }

    fn class(self) -> &'static Class {
        CLASSES[self.index()].get().expect("an id comes from `register`")
    }

    pub fn rank(self) -> Option<Rank> {
        self.class().rank
    }

    fn word_for(self, inner: Self) -> &'static AtomicU64 {
        &EDGES[self.index()][inner.index() / 64]
    }

    fn has_edge_to(self, inner: Self) -> bool {
        self.word_for(inner).load(Relaxed) & 1 << (inner.0 % 64) != 0
    }
}

impl fmt::Display for ClassId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Class { site, guarded, rank } = self.class();
        write!(f, "the lock of `{guarded}` made at {site}")?;
        rank.map_or(Ok(()), |rank| write!(f, " (rank {rank:?})"))
    }
}
