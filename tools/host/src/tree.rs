//! The files on a disk, as a value to compare.
//!
//! A tree holds what a program could see, and nothing of layout: no inode or block numbers, no sizes
//! of directories, no access or change times.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use anyhow::Result;

use crate::inode_scan::InodeScan;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Type, mode, owner, links, device number and extended attributes, in `debugfs`'s words.
    pub attributes: String,
    pub size: u64,
    /// A hash of a file's bytes or a link's target.
    pub content: u64,
    pub modified: String,
}

/// By absolute path. The root's is empty.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree(pub BTreeMap<OsString, Node>);

impl Tree {
    /// The image's journal must have been replayed.
    pub fn read(image: &Path) -> Result<Self> {
        Ok(InodeScan::new(image)?.tree())
    }

    pub fn get(&self, path: impl AsRef<OsStr>) -> Option<&Node> {
        self.0.get(path.as_ref())
    }

    /// For comparing the results of different runs.
    pub fn without_times(mut self) -> Self {
        self.0.values_mut().for_each(|node| node.modified.clear());
        self
    }

    /// `A path`, `D path` or `M path` for each difference in `newer`, sorted by path.
    pub fn changes(&self, newer: &Self) -> Vec<String> {
        let added = newer.0.keys().filter(|path| !self.0.contains_key(*path)).map(|path| (path, 'A'));
        let changed = self.0.iter().filter_map(|(path, node)| match newer.0.get(path) {
            None => Some((path, 'D')),
            Some(new) => (new != node).then_some((path, 'M')),
        });
        let changes: BTreeMap<_, _> = added.chain(changed).collect();
        let printable =
            |path: &OsString| Path::new("/").join(path).to_string_lossy().escape_debug().to_string();
        changes.into_iter().map(|(path, change)| format!("{change} {}", printable(path))).collect()
    }
}
