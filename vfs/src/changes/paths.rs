//! Paths as nodes of a trie. Equal paths are one node, whichever tree they come from.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cmp::Ordering;
use core::hash::BuildHasher;

use escrow_abi::Errno;
use escrow_sync::{Weak, cond_resched};
use escrow_txn::Transaction;
use hashbrown::{DefaultHashBuilder, HashTable};

use super::meter::Meter;
use crate::directory::Dentry;
use crate::{Inode, Result};

/// Always greater than its parent's.
pub type PathId = u32;

/// It is its own parent.
pub const ROOT: PathId = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PathOrder {
    /// By the bytes of whole paths: `/a`, `/a.b`, `/a/b`.
    Bytes,
    /// Name by name, so that what a directory holds comes straight after it: `/a`, `/a/b`, `/a.b`.
    Names,
}

struct Node {
    /// Shared with the dentry.
    name: Arc<[u8]>,
    parent: PathId,
    /// Of the whole path, and 0 for the root.
    len: u32,
}

pub struct Paths(Vec<Node>);

impl Paths {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn parent(&self, path: PathId) -> PathId {
        self.0[path as usize].parent
    }

    pub fn name(&self, path: PathId) -> &[u8] {
        &self.0[path as usize].name
    }

    pub fn bytes_in(&self, path: PathId) -> u64 {
        self.0[path as usize].len.max(1).into()
    }

    /// Sets the flag of every path below one that has it.
    pub fn spread_down(&self, meter: &Meter<'_>, flags: &mut [bool]) -> Result<()> {
        self.0.iter().enumerate().try_for_each(|(path, node)| {
            flags[path] |= flags[node.parent as usize];
            meter.step()
        })
    }

    /// The most names in a path, counting the root's as one.
    pub fn max_depth(&self, meter: &Meter<'_>) -> Result<usize> {
        let (mut depths, mut max) = (meter.filled(0u32, self.len())?, 1);
        for (path, node) in self.0.iter().enumerate().skip(1) {
            depths[path] = depths[node.parent as usize] + 1;
            max = max.max(depths[path]);
            meter.step()?;
        }
        meter.free(depths);
        Ok(max as usize)
    }

    /// The place of each path in `order`.
    pub fn ranks(&self, meter: &Meter<'_>, order: PathOrder) -> Result<Vec<u32>> {
        const NONE: u32 = u32::MAX;
        // A directory is two items among its siblings, since `a.b` can come between `a` and `a/`.
        let (mut items, mut cursors) = (Vec::new(), meter.filled(NONE, self.len())?);
        meter.reserve(&mut items, self.len())?;
        for path in 1..self.len() as PathId {
            meter.push(&mut items, Item::itself(path))?;
            let parent = self.parent(path);
            if core::mem::replace(&mut cursors[parent as usize], 0) == NONE && parent != ROOT {
                meter.push(&mut items, Item::contents(parent))?;
            }
        }
        meter.sort_by_key(&mut items, |item| {
            (self.parent(item.path()), Spelling { name: self.name(item.path()), item: *item, order })
        })?;
        for (index, item) in items.iter().enumerate().rev() {
            cursors[self.parent(item.path()) as usize] = index as u32;
            meter.step()?;
        }

        // Each directory has a cursor among its items, so the walk needs no stack.
        let (mut ranks, mut rank, mut dir) = (meter.filled(0, self.len())?, 0, ROOT);
        loop {
            meter.step()?;
            let cursor = &mut cursors[dir as usize];
            match items.get(*cursor as usize).filter(|item| self.parent(item.path()) == dir) {
                Some(item) if item.is_contents() => (*cursor, dir) = (*cursor + 1, item.path()),
                Some(item) => {
                    (*cursor, rank) = (*cursor + 1, rank + 1);
                    ranks[item.path() as usize] = rank;
                }
                None if dir == ROOT => break,
                None => dir = self.parent(dir),
            }
        }
        meter.free(items);
        meter.free(cursors);
        Ok(ranks)
    }

    /// The bytes of the names, which it keeps alive.
    pub fn name_bytes(&self, meter: &Meter<'_>) -> Result<usize> {
        let counts = 2 * size_of::<usize>();
        self.0.iter().try_fold(0, |sum, node| meter.step().map(|()| sum + counts + node.name.len()))
    }
}

impl Drop for Paths {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|_| cond_resched());
    }
}

/// A path, or all that lies below it.
#[derive(Clone, Copy)]
struct Item(u32);

impl Item {
    const MAX_PATHS: usize = 1 << 30;

    fn itself(path: PathId) -> Self {
        Self(path << 1)
    }

    fn contents(path: PathId) -> Self {
        Self(path << 1 | 1)
    }

    fn path(self) -> PathId {
        self.0 >> 1
    }

    fn is_contents(self) -> bool {
        self.0 & 1 != 0
    }
}

/// An item as it sorts among its siblings: its name, and a slash if it is the contents.
struct Spelling<'a> {
    name: &'a [u8],
    item: Item,
    order: PathOrder,
}

impl Ord for Spelling<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let common = self.name.len().min(other.name.len());
        // No name has a NUL, so as a separator it sorts before every byte.
        let slash = if self.order == PathOrder::Bytes { b'/' } else { 0 };
        let next = |it: &Self| it.name.get(common).copied().or(it.item.is_contents().then_some(slash));
        self.name[..common].cmp(&other.name[..common]).then_with(|| next(self).cmp(&next(other)))
    }
}

impl PartialOrd for Spelling<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Spelling<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Spelling<'_> {}

/// Finds the paths of dentries and inodes, and visits each directory only once in each tree.
pub struct Interner<'a> {
    meter: &'a Meter<'a>,
    paths: Paths,
    hasher: DefaultHashBuilder,
    by_name: Table<PathId>,
    directories: Table<Directory>,
}

struct Directory {
    /// It keeps the address from being used again.
    inode: Weak<Inode>,
    is_committed: bool,
    path: PathId,
}

/// A hash table that grows through a meter.
struct Table<T> {
    items: HashTable<T>,
    bytes: usize,
}

impl<T> Table<T> {
    fn with_capacity(meter: &Meter<'_>, capacity: usize) -> Result<Self> {
        // A power of two of buckets, at most 7/8 full, with a control byte each.
        let bytes = (capacity * 8 / 7 + 16).next_power_of_two() * (size_of::<T>() + 1);
        meter.admit(bytes).map(|()| Self { items: HashTable::with_capacity(capacity), bytes })
    }

    fn insert(&mut self, meter: &Meter<'_>, item: T, hash: impl Fn(&T) -> u64) -> Result<()> {
        if self.items.len() == self.items.capacity() {
            let old = core::mem::replace(self, Self::with_capacity(meter, 2 * self.items.len() + 1)?);
            for item in old.items {
                self.items.insert_unique(hash(&item), item, &hash);
                meter.step()?;
            }
            meter.release(old.bytes);
        }
        self.items.insert_unique(hash(&item), item, &hash);
        Ok(())
    }

    fn free(self, meter: &Meter<'_>) {
        self.items.into_iter().for_each(|_| cond_resched());
        meter.release(self.bytes);
    }
}

impl<'a> Interner<'a> {
    pub fn new(meter: &'a Meter<'a>, expected: usize) -> Result<Self> {
        // The directories above them are most often few.
        let (expected, mut paths) = (expected + expected / 64 + 16, Paths(Vec::new()));
        meter.reserve(&mut paths.0, expected)?;
        paths.0.push(Node { name: Arc::default(), parent: ROOT, len: 0 });
        let (by_name, directories) =
            (Table::with_capacity(meter, expected)?, Table::with_capacity(meter, 8)?);
        Ok(Self { meter, paths, hasher: DefaultHashBuilder::default(), by_name, directories })
    }

    pub fn finish(self) -> Paths {
        self.by_name.free(self.meter);
        self.directories.free(self.meter);
        self.paths
    }

    /// In the tree that `view` sees.
    pub fn of_dentry(&mut self, dentry: &Dentry, view: Option<&Transaction>) -> Result<PathId> {
        let dir = self.of_directory(&dentry.dir, view)?;
        self.join(dir, &dentry.name)
    }

    pub fn of_inode(&mut self, inode: &Inode, view: Option<&Transaction>) -> Result<PathId> {
        let location = inode.location.glance(view);
        if let Some(path) = inode.mounted_at(view) {
            return self.of_text(&path);
        } else if location.parent.is_gone() {
            return Ok(ROOT);
        }
        let dir = self.of_directory(&location.parent, view)?;
        self.join(dir, &location.name)
    }

    fn of_directory(&mut self, start: &Weak<Inode>, view: Option<&Transaction>) -> Result<PathId> {
        let is_committed = view.is_none();
        let (mut unknown, mut dir) = (Vec::<(Weak<Inode>, Arc<[u8]>)>::new(), start.clone());
        let mut path = loop {
            let is_it = |known: &Directory| known.inode.ptr_eq(&dir) && known.is_committed == is_committed;
            if let Some(known) = self.directories.items.find(self.hasher.hash_one(dir.as_ptr()), is_it) {
                break known.path;
            }
            let Some(inode) = dir.upgrade() else { break ROOT };
            if let Some(text) = inode.mounted_at(view) {
                let path = self.of_text(&text)?;
                self.remember(Directory { inode: dir, is_committed, path })?;
                break path;
            }
            let location = inode.location.glance(view);
            if location.parent.is_gone() {
                break ROOT;
            }
            // A climb that races with renames can go in a circle, and then starts again.
            if unknown.get(unknown.len() / 2).is_some_and(|(passed, _)| passed.ptr_eq(&dir)) {
                unknown.clear();
                dir = start.clone();
                continue;
            }
            self.meter.push(&mut unknown, (core::mem::replace(&mut dir, location.parent), location.name))?;
        };
        while let Some((inode, name)) = unknown.pop() {
            path = self.join(path, &name)?;
            self.remember(Directory { inode, is_committed, path })?;
        }
        if unknown.capacity() != 0 {
            self.meter.free(unknown);
        }
        Ok(path)
    }

    fn remember(&mut self, directory: Directory) -> Result<()> {
        self.directories.insert(self.meter, directory, |known| self.hasher.hash_one(known.inode.as_ptr()))
    }

    fn of_text(&mut self, path: &[u8]) -> Result<PathId> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |parent, name| self.join(parent, &name.into()))
    }

    fn join(&mut self, parent: PathId, name: &Arc<[u8]>) -> Result<PathId> {
        let Self { meter, paths, hasher, by_name, .. } = self;
        meter.step()?;
        let is_it = |&path: &PathId| paths.parent(path) == parent && paths.name(path) == &**name;
        if let Some(&path) = by_name.items.find(hasher.hash_one((parent, &**name)), is_it) {
            return Ok(path);
        }
        let len =
            paths.0[parent as usize].len.checked_add(1 + name.len() as u32).ok_or(Errno::ENAMETOOLONG)?;
        if paths.len() == Item::MAX_PATHS {
            return Err(Errno::ENOMEM);
        }
        let path = paths.len() as PathId;
        meter.push(&mut paths.0, Node { name: name.clone(), parent, len })?;
        by_name.insert(meter, path, |&path| hasher.hash_one((paths.parent(path), paths.name(path))))?;
        Ok(path)
    }
}
