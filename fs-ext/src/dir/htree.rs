//! The htree: the hash index of a large directory.
//!
//! Block 0 is the root: `.`, `..`, and a table hidden in the slack of `..`. Other nodes hide theirs in one
//! unused record. A table lists (lowest hash, block) pairs, and its first hash holds its capacity and count
//! instead. An odd hash says that names with that hash continue from the block before.

use alloc::vec::Vec;

use super::hash::Hasher;
use super::leaf::{Entry, Target};
use super::{append_block, dots, edit_block, read_block};
use crate::block_view::BlockView;
use crate::buffer_cache::Block;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32c;
use crate::format::features::Features;
use crate::format::geometry::Geometry;
use crate::format::inode::Inode;
use crate::write::PendingCommit;

const HASH_VERSION: usize = 28;
const INFO_LEN: usize = 29;
/// Levels below the root.
const LEVELS: usize = 30;
const ROOT_TABLE: usize = 32;
const NODE_TABLE: usize = 8;
const PAIR: usize = 8;
const BAD_INDEX: &str = "a directory's index is malformed";

type Pair = (u32, u32);

fn table_start(logical: u32) -> usize {
    if logical == 0 { ROOT_TABLE } else { NODE_TABLE }
}

fn capacity(geometry: &Geometry, logical: u32) -> usize {
    (geometry.block_size - table_start(logical)) / PAIR - usize::from(geometry.seed.is_some())
}

/// Where the table starts, if this block of a file system with checksums is part of an index.
pub fn table_in(block: &[u8]) -> Option<usize> {
    match usize::from(block.le16(4)) {
        len if len == block.len() => Some(NODE_TABLE),
        12 if usize::from(block.le16(16)) == block.len() - 12 => Some(ROOT_TABLE),
        _ => None,
    }
}

pub fn checksum(seed: u32, block: &[u8], table: usize) -> Option<(usize, u32)> {
    let [tail, used] = [table, table + 2].map(|at| table + PAIR * usize::from(block.le16(at)));
    (used <= tail && tail + 8 <= block.len())
        .then(|| (tail + 4, crc32c(seed, &[&block[..used], &block[tail..tail + 4], &[0; 4]])))
}

/// A node on the way to a leaf, and the pair that was followed.
struct Step {
    logical: u32,
    block: Block,
    count: usize,
    at: usize,
}

impl Step {
    fn read(view: BlockView, dir: &Inode, logical: u32) -> Result<Self> {
        let (block, table) = (read_block(view, dir, logical.into())?.1, table_start(logical));
        let (limit, count) = (usize::from(block.le16(table)), usize::from(block.le16(table + 2)));
        let sound = table_in(&block) == Some(table) && limit == capacity(view.geometry, logical);
        ensure(sound && (1..=limit).contains(&count), BAD_INDEX)?;
        Ok(Self { logical, block, count, at: 0 })
    }

    fn pair(&self, index: usize) -> Pair {
        let at = table_start(self.logical) + PAIR * index;
        (if index == 0 { 0 } else { self.block.le32(at) }, self.block.le32(at + 4) & 0x0fff_ffff)
    }

    fn seek(&mut self, hash: u32) {
        let mut end = self.count;
        while self.at + 1 < end {
            let middle = (self.at + end) / 2;
            if self.pair(middle).0 <= hash { self.at = middle } else { end = middle }
        }
    }

    fn child(&self) -> Result<u32> {
        let (_, child) = self.pair(self.at);
        ensure(child != 0, BAD_INDEX)?;
        Ok(child)
    }
}

/// The way from the root to the leaf for one hash.
pub struct Path {
    pub hasher: Hasher,
    hash: u32,
    steps: Vec<Step>,
}

impl Path {
    pub fn to(view: BlockView, dir: &Inode, name: &[u8]) -> Result<Self> {
        Self::to_hash(view, dir, |hasher| hasher.hash(name))
    }

    pub fn to_hash(view: BlockView, dir: &Inode, hash: impl FnOnce(Hasher) -> u32) -> Result<Self> {
        let mut step = Step::read(view, dir, 0)?;
        let (hasher, levels) = (Hasher::new(view.geometry, step.block[HASH_VERSION])?, step.block[LEVELS]);
        ensure(step.block[INFO_LEN] == 8 && levels <= 2, BAD_INDEX)?;
        let mut path = Self { hasher, hash: hash(hasher), steps: Vec::with_capacity(3) };
        step.seek(path.hash);
        for _ in 0..levels {
            let child = step.child()?;
            path.steps.push(step);
            step = Step::read(view, dir, child)?;
            step.seek(path.hash);
        }
        path.steps.push(step);
        Ok(path)
    }

    pub fn leaf(&self) -> Result<u64> {
        Ok(self.steps[self.steps.len() - 1].child()?.into())
    }

    /// The lowest level that has a pair after this path's.
    fn fork(&self) -> Option<usize> {
        self.steps.iter().rposition(|step| step.at + 1 < step.count)
    }

    /// The hash under which the next leaf is listed.
    pub fn next_hash(&self) -> Option<u32> {
        self.fork().map(|level| self.steps[level].pair(self.steps[level].at + 1).0)
    }

    /// Whether names with this path's hash continue in the next leaf.
    pub fn continues(&self) -> bool {
        self.next_hash().is_some_and(|hash| hash & !1 == self.hash)
    }

    /// Moves to the next leaf, if there is one.
    pub fn advance(&mut self, view: BlockView, dir: &Inode) -> Result<()> {
        let Some(level) = self.fork() else { return Ok(()) };
        self.steps[level].at += 1;
        for below in level + 1..self.steps.len() {
            self.steps[below] = Step::read(view, dir, self.steps[below - 1].child()?)?;
        }
        Ok(())
    }

    /// Enters a new leaf just after this path's, splitting nodes upwards as they fill.
    pub fn add_leaf(mut self, pending: &mut PendingCommit, dir: &mut Inode, mut pair: Pair) -> Result<()> {
        let levels = self.steps.len() as u8 - 1;
        while let Some(step) = self.steps.pop() {
            let mut pairs: Vec<_> = (0..step.count).map(|index| step.pair(index)).collect();
            pairs.insert(step.at + 1, pair);
            let logical = step.logical;
            drop(step);
            if pairs.len() <= capacity(pending.geometry, logical) {
                return store(pending, dir, logical, &pairs);
            }
            let sibling = append_block(pending, dir)?;
            if logical == 0 {
                match levels {
                    0 => {}
                    // Linux would refuse the name, but space for it has been reserved.
                    1 => pending.superblock.set_feature(Features::LARGE_DIR, true),
                    _ => return Err(escrow_abi::Errno::ENOSPC.into()),
                }
                store(pending, dir, sibling, &pairs)?;
                edit_block(pending, dir, 0)?[LEVELS] = levels + 1;
                return store(pending, dir, 0, &[(0, sibling)]);
            }
            let (lower, upper) = pairs.split_at(pairs.len() / 2);
            store(pending, dir, logical, lower)?;
            store(pending, dir, sibling, upper)?;
            pair = (upper[0].0, sibling);
        }
        Ok(())
    }
}

fn store(pending: &mut PendingCommit, dir: &Inode, logical: u32, pairs: &[Pair]) -> Result<()> {
    let (table, limit) = (table_start(logical), capacity(pending.geometry, logical));
    let block = edit_block(pending, dir, logical.into())?;
    if logical != 0 {
        Entry { name: &[], target: Target::NONE }.encode(block);
    }
    block[table..].fill(0);
    for (raw, &(hash, child)) in block[table..].chunks_exact_mut(PAIR).zip(pairs) {
        raw.set_le32(0, hash);
        raw.set_le32(4, child);
    }
    block.set_le16(table, limit as u16);
    block.set_le16(table + 2, pairs.len() as u16);
    Ok(())
}

/// Makes block 0 the root of an index with one leaf.
pub fn create(pending: &mut PendingCommit, dir: &Inode, parent: u32, leaf: u32) -> Result<()> {
    let geometry = pending.geometry;
    let [dot, dot_dot] = dots(geometry, dir.ino, parent);
    let block = edit_block(pending, dir, 0)?;
    block.fill(0);
    dot.encode(&mut block[..12]);
    dot_dot.encode(&mut block[12..]);
    block[HASH_VERSION] = geometry.hash_version;
    block[INFO_LEN] = 8;
    store(pending, dir, 0, &[(0, leaf)])
}
