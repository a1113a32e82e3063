//! The map from a block's home location to its latest copy in the log, until a checkpoint writes it home.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::cond_resched;

use super::MAGIC;
use super::records::Tag;
use crate::buffer_cache::Block;
use crate::disk::Disk;
use crate::error::Result;
use crate::format::bytes::Fields;
use crate::map::{self, Run};

/// A chunk of this many splits in two.
const FULL: usize = 64;

/// A tag and the place of its block, packed.
#[derive(Clone, Copy)]
pub struct LoggedBlock {
    home_and_escaped: u64,
    checksum: u32,
    pub position: u32,
}

impl LoggedBlock {
    pub fn new(Tag { home, escaped, checksum }: Tag, position: u32) -> Self {
        Self { home_and_escaped: home.min(u64::MAX >> 1) << 1 | u64::from(escaped), checksum, position }
    }

    pub fn home(&self) -> u64 {
        self.home_and_escaped >> 1
    }

    pub fn tag(&self) -> Tag {
        Tag { home: self.home(), escaped: self.home_and_escaped & 1 != 0, checksum: self.checksum }
    }
}

/// It takes under 24 bytes for each block, and grows in small steps.
#[derive(Default)]
pub struct LogMap {
    /// Sorted by home, each under the least home that it may hold.
    chunks: BTreeMap<u64, Vec<LoggedBlock>>,
    len: usize,
    /// The file that positions refer to.
    pub runs: Arc<Vec<Run>>,
    /// Only with no journal: contents that are in memory. They come before the others.
    pub held: BTreeMap<u64, Block>,
}

impl LogMap {
    pub fn new(runs: Arc<Vec<Run>>) -> Self {
        Self { chunks: BTreeMap::new(), len: 0, runs, held: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0 && self.held.is_empty()
    }

    pub fn get(&self, home: u64) -> Option<LoggedBlock> {
        let (_, chunk) = self.chunks.range(..=home).next_back()?;
        chunk.binary_search_by_key(&home, LoggedBlock::home).ok().map(|at| chunk[at])
    }

    pub fn contains(&self, home: u64) -> bool {
        self.get(home).is_some() || self.held.contains_key(&home)
    }

    pub fn insert(&mut self, copy: LoggedBlock) {
        let chunk = match self.chunks.range_mut(..=copy.home()).next_back() {
            Some((_, chunk)) => chunk,
            None => self.chunks.entry(0).or_default(),
        };
        let at = match chunk.binary_search_by_key(&copy.home(), LoggedBlock::home) {
            Ok(at) => return chunk[at] = copy,
            Err(at) => at,
        };
        if chunk.len() == chunk.capacity() {
            chunk.reserve_exact(8);
        }
        chunk.insert(at, copy);
        self.len += 1;
        if chunk.len() == FULL {
            let upper = chunk.split_off(FULL / 2);
            chunk.shrink_to_fit();
            self.chunks.insert(upper[0].home(), upper);
        }
    }

    pub fn remove(&mut self, home: u64) {
        if let Some((_, chunk)) = self.chunks.range_mut(..=home).next_back()
            && let Ok(at) = chunk.binary_search_by_key(&home, LoggedBlock::home)
        {
            chunk.remove(at);
            self.len -= 1;
        }
    }

    /// Those in the log whose homes are in `homes`, in that order.
    pub fn within(&self, homes: Range<u64>) -> impl Iterator<Item = LoggedBlock> {
        let first = self.chunks.range(..=homes.start).next_back().map_or(0, |(&least, _)| least);
        let chunks = self.chunks.range(first..).take_while(move |(least, _)| **least < homes.end);
        let copies = chunks
            .flat_map(move |(_, chunk)| &chunk[chunk.partition_point(|copy| copy.home() < homes.start)..]);
        copies.copied().take_while(move |copy| copy.home() < homes.end)
    }

    /// All in the log, with a preemption point for each chunk.
    pub fn iter(&self) -> impl Iterator<Item = LoggedBlock> {
        self.chunks.values().inspect(|_| cond_resched()).flatten().copied()
    }

    /// Where to find the latest contents of each of `homes`.
    pub fn locate(&self, homes: &[u64]) -> Sources {
        let source = |&home: &u64| {
            let copy = self.get(home);
            Source {
                block: copy.map_or(home, |copy| map::physical(&self.runs, copy.position.into())),
                escaped: copy.is_some_and(|copy| copy.tag().escaped),
                held: self.held.get(&home).cloned(),
            }
        };
        Sources(homes.iter().map(source).collect())
    }
}

impl Drop for LogMap {
    fn drop(&mut self) {
        while self.chunks.pop_first().is_some() {
            cond_resched();
        }
    }
}

struct Source {
    block: u64,
    escaped: bool,
    held: Option<Block>,
}

pub struct Sources(Vec<Source>);

impl Sources {
    pub fn read(self, disk: Disk, block_size: usize) -> Result<Vec<Box<[u8]>>> {
        let offsets = self.0.iter().map(|source| source.block.saturating_mul(block_size as u64));
        let mut blocks = disk.read_each(offsets, block_size)?;
        for (source, block) in self.0.iter().zip(&mut blocks) {
            match &source.held {
                Some(held) => block.copy_from_slice(held),
                None if source.escaped => block.set_be32(0, MAGIC),
                None => {}
            }
        }
        Ok(blocks)
    }
}
