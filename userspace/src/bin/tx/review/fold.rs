//! Fits any number of changes into a few lines, by showing whole folders as counts.
//!
//! Folders are unfolded for as long as there is room: those in `/etc` first, and then the nearest to the root.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// A folder with more entries, or any that is deeper, is never unfolded. These bound the memory.
const MAX_ENTRIES: usize = 64;
const MAX_DEPTH: usize = 12;
const MAX_NODES: usize = 50_000;
/// Outside `/etc`, a tree that is new or gone as a whole is unfolded only if it has this few.
const SMALL_TREE: usize = 4;

#[derive(Default)]
struct Node {
    /// The line of the change to this path itself, and whether that makes or removes it.
    own: Option<(String, bool)>,
    children: BTreeMap<OsString, usize>,
    is_closed: bool,
    totals: Totals,
}

/// Of a path and all below it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    /// Added, modified, deleted and renamed.
    pub counts: [usize; 4],
    pub bytes: u64,
}

#[derive(Debug, PartialEq)]
pub enum Row<'a> {
    Line(&'a str),
    Folder(PathBuf, Totals),
}

pub struct Tree(Vec<Node>);

impl Totals {
    fn count(&self) -> usize {
        self.counts.iter().sum()
    }
}

impl Tree {
    pub fn new() -> Self {
        Self(vec![Node::default()])
    }

    /// `column` is an index of [`Totals::counts`].
    pub fn insert(&mut self, path: &Path, column: usize, bytes: u64, line: String) {
        let (mut names, mut at) = (path.iter().skip(1), 0);
        for depth in 0.. {
            let (next, node) = (self.0.len(), &mut self.0[at]);
            node.totals.counts[column] += 1;
            node.totals.bytes += bytes;
            let Some(name) = names.next() else {
                let text = node.own.take().map_or(line.clone(), |(earlier, _)| format!("{earlier}\n{line}"));
                node.own = Some((text, column.is_multiple_of(2)));
                return;
            };
            let is_full = node.children.len() == MAX_ENTRIES || depth == MAX_DEPTH || next == MAX_NODES;
            node.is_closed |= is_full && !node.children.contains_key(name);
            if node.is_closed {
                return;
            }
            at = *node.children.entry(name.into()).or_insert(next);
            self.0.extend((at == next).then(Node::default));
        }
    }

    /// At most `room` rows, in order of path.
    pub fn rows(&self, room: usize) -> Vec<Row<'_>> {
        let (mut is_open, mut spare) = (vec![false; self.0.len()], room - 1);
        let mut folded = BinaryHeap::from([Reverse((false, 0, 0, 0, PathBuf::from("/")))]);
        while let Some(Reverse((_, depth, _, at, path))) = folded.pop() {
            let node = &self.0[at];
            let cost = (node.children.len() + usize::from(node.own.is_some())).saturating_sub(1);
            let is_whole_tree = matches!(node.own, Some((_, true))) && node.totals.count() > SMALL_TREE;
            if node.is_closed || cost > spare || is_whole_tree && !path.starts_with("/etc") {
                continue;
            }
            (is_open[at], spare) = (true, spare - cost);
            for (name, &child) in &node.children {
                let path = path.join(name);
                folded.push(Reverse((
                    !path.starts_with("/etc"),
                    depth + 1,
                    self.0[child].children.len(),
                    child,
                    path,
                )));
            }
        }
        let (mut rows, mut pending) = (Vec::new(), vec![(0, PathBuf::from("/"))]);
        while let Some((at, path)) = pending.pop() {
            let node = &self.0[at];
            if is_open[at] {
                rows.extend(node.own.iter().map(|(line, _)| Row::Line(line)));
                pending.extend(node.children.iter().rev().map(|(name, &child)| (child, path.join(name))));
            } else {
                rows.push(Row::Folder(path, node.totals));
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(paths: impl IntoIterator<Item = String>) -> Tree {
        let mut tree = Tree::new();
        paths.into_iter().for_each(|path| tree.insert(Path::new(&path), 0, 10, path.clone()));
        tree
    }

    #[test]
    fn a_new_tree_is_one_row_and_etc_is_shown_first() {
        let etc = (0..3).map(|index| format!("/etc/{index}"));
        let new_tree = ["/opt/app".into()].into_iter().chain((0..9).map(|index| format!("/opt/app/{index}")));
        let tree = tree(etc.chain(new_tree).chain(["/usr/a".into(), "/usr/b".into()]));
        let folder = |path: &str, count| {
            Row::Folder(path.into(), Totals { counts: [count, 0, 0, 0], bytes: 10 * count as u64 })
        };
        let mut expected = Vec::from(["/etc/0", "/etc/1", "/etc/2"].map(Row::Line));
        expected.extend([folder("/opt/app", 10), folder("/usr", 2)]);
        assert_eq!(tree.rows(5), expected);
    }

    #[test]
    fn every_change_is_in_one_row_whatever_the_shape() {
        for (width, depth) in [(1, 1), (3, 4), (200, 2), (1, 40), (7, 6)] {
            let path = |index: usize| {
                (0..depth)
                    .rev()
                    .map(|level| format!("/{}", index / usize::pow(width, level) % width))
                    .collect()
            };
            let (count, tree) = (width.pow(depth), tree((0..usize::pow(width, depth)).map(path)));
            let rows = tree.rows(20);
            let counted =
                rows.iter().map(|row| if let Row::Folder(_, totals) = row { totals.count() } else { 1 });
            assert!(rows.len() <= 20 && counted.sum::<usize>() == count, "{width} {depth}");
        }
        assert_eq!(Tree::new().rows(20), []);
    }
}
