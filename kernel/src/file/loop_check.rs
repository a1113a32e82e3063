//! Which files are inside which: a socket on its way through another, or an epoll that another watches.
//!
//! There is never a ring, and no chain is long. So counting references frees everything, and closing or
//! waking along a chain needs little stack.

use alloc::collections::BTreeSet;

use escrow_fs_api::Ino;
use escrow_sync::SpinLock;

const LONGEST_CHAIN: usize = 4;

/// From, to, and a number that tells equal links apart.
type Links = BTreeSet<(Ino, Ino, u64)>;

struct Graph {
    inwards: Links,
    outwards: Links,
    made: u64,
}

static GRAPH: SpinLock<Graph> =
    SpinLock::new(Graph { inwards: Links::new(), outwards: Links::new(), made: 0 });

/// The record that one file is inside another, until it is dropped.
pub struct Nesting {
    outer: Ino,
    inner: Ino,
    number: u64,
}

/// The most links that can be followed from `start`. `None` if they lead to `forbidden`.
fn reach(links: &Links, start: Ino, forbidden: Ino) -> Option<usize> {
    let (mut level, mut distance) = (BTreeSet::from([start]), 0);
    while !level.contains(&forbidden) {
        let leaving = |&from: &Ino| links.range((from, 0, 0)..(from + 1, 0, 0)).map(|link| link.1);
        level = level.iter().flat_map(leaving).collect();
        if level.is_empty() {
            return Some(distance);
        }
        distance += 1;
    }
    None
}

impl Nesting {
    /// `None` if it would close a ring, or make a chain too long.
    pub fn new(outer: Ino, inner: Ino) -> Option<Self> {
        let mut graph = GRAPH.lock();
        if reach(&graph.outwards, outer, inner)? + reach(&graph.inwards, inner, outer)? >= LONGEST_CHAIN {
            return None;
        }
        graph.made += 1;
        let number = graph.made;
        graph.inwards.insert((outer, inner, number));
        graph.outwards.insert((inner, outer, number));
        Some(Self { outer, inner, number })
    }
}

impl Drop for Nesting {
    fn drop(&mut self) {
        let mut graph = GRAPH.lock();
        graph.inwards.remove(&(self.outer, self.inner, self.number));
        graph.outwards.remove(&(self.inner, self.outer, self.number));
    }
}
