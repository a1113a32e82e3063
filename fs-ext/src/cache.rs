//! The cache of metadata blocks.
//!
//! A *pinned* block is newer than its home on the disk, and stays until a checkpoint has written it there.
//! The others are kept in two generations: when the young one is full, the old one is dropped.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Deref, DerefMut, Range};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use escrow_sync::SpinLock;
use hashbrown::HashMap;

use crate::error::Result;

/// Blocks in a generation.
const GENERATION: usize = 1792;

/// The bytes of a block, and which of its checksums are known to be right.
pub struct Buffer {
    bytes: Box<[u8]>,
    /// One bit for each inode of a table block.
    checked_parts: AtomicU32,
    /// What the whole block was last verified as.
    checked_as: AtomicU64,
}

pub type Block = Arc<Buffer>;

impl Buffer {
    pub fn new(bytes: Box<[u8]>) -> Block {
        Arc::new(Self { bytes, checked_parts: AtomicU32::new(0), checked_as: AtomicU64::new(0) })
    }

    /// Runs `check` unless it has passed for this part already.
    pub fn check_once(&self, part: usize, check: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.checked_parts.load(Relaxed) >> part & 1 == 0 {
            check()?;
            self.trust_part(part);
        }
        Ok(())
    }

    pub fn trust_part(&self, part: usize) {
        self.checked_parts.fetch_or(1 << part, Relaxed);
    }

    pub fn is_trusted_as(&self, tag: u64) -> bool {
        self.checked_as.load(Relaxed) == tag
    }

    pub fn trust_as(&self, tag: u64) {
        self.checked_as.store(tag, Relaxed);
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        let checked_parts = AtomicU32::new(self.checked_parts.load(Relaxed));
        Self { bytes: self.bytes.clone(), checked_parts, checked_as: AtomicU64::new(0) }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

#[derive(Default)]
struct Shelves {
    pinned: BTreeMap<u64, Block>,
    young: HashMap<u64, Block>,
    old: HashMap<u64, Block>,
}

impl Shelves {
    fn keep(&mut self, number: u64, block: Block) {
        if self.young.len() == GENERATION {
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.old.remove(&number);
        self.young.insert(number, block);
    }
}

#[derive(Default)]
pub struct Cache(SpinLock<Shelves>);

impl Cache {
    pub fn get(&self, number: u64) -> Option<Block> {
        let mut shelves = self.0.lock();
        if let Some(block) = shelves.young.get(&number).or_else(|| shelves.pinned.get(&number)) {
            return Some(block.clone());
        }
        let block = shelves.old.remove(&number)?;
        shelves.keep(number, block.clone());
        Some(block)
    }

    pub fn contains(&self, number: u64) -> bool {
        let shelves = self.0.lock();
        shelves.young.contains_key(&number)
            || shelves.old.contains_key(&number)
            || shelves.pinned.contains_key(&number)
    }

    /// Adds a block that matches its home.
    pub fn insert(&self, number: u64, block: Block) {
        self.0.lock().keep(number, block);
    }

    pub fn pin(&self, number: u64, block: Block) {
        let mut shelves = self.0.lock();
        shelves.young.remove(&number);
        shelves.old.remove(&number);
        shelves.pinned.insert(number, block);
    }

    /// For a block that has reached its home, or is no longer in use.
    pub fn unpin(&self, number: u64) {
        let mut shelves = self.0.lock();
        if let Some(block) = shelves.pinned.remove(&number) {
            shelves.keep(number, block);
        }
    }

    pub fn len(&self) -> usize {
        let shelves = self.0.lock();
        shelves.young.len() + shelves.old.len() + shelves.pinned.len()
    }

    pub fn drop_unpinned(&self) {
        let mut shelves = self.0.lock();
        (shelves.young, shelves.old) = Default::default();
    }

    pub fn pinned_count(&self) -> usize {
        self.0.lock().pinned.len()
    }

    /// The first `most` pinned blocks in `range`.
    pub fn pinned(&self, range: Range<u64>, most: usize) -> Vec<(u64, Block)> {
        self.0.lock().pinned.range(range).take(most).map(|(&number, block)| (number, block.clone())).collect()
    }
}
