//! The buffer cache, which holds metadata blocks.
//!
//! Every block in it can be read again, from its home or from the log, so any may go. A clock picks which. It grows
//! to its share of memory only while memory is plentiful.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use escrow_sync::{SpinLock, cond_resched, memory};
use hashbrown::HashMap;

use crate::commit_memory;
use crate::error::Result;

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

struct Slot {
    key: u64,
    block: Block,
    /// Since the hand last passed.
    used: bool,
}

#[derive(Default)]
struct Clock {
    slots: Vec<Slot>,
    places: HashMap<u64, usize>,
    hand: usize,
}

impl Clock {
    /// Gives up the key of a slot that has not been used lately.
    fn evict(&mut self) -> usize {
        loop {
            self.hand = (self.hand + 1) % self.slots.len();
            if !mem::take(&mut self.slots[self.hand].used) {
                self.places.remove(&self.slots[self.hand].key);
                return self.hand;
            }
        }
    }
}

pub struct Cache {
    clock: SpinLock<Clock>,
    least: usize,
    most: usize,
}

impl Cache {
    pub fn new(block_size: usize) -> Self {
        let (least, most) = commit_memory::cache_blocks(block_size);
        Self { clock: SpinLock::default(), least, most }
    }

    pub fn get(&self, key: u64) -> Option<Block> {
        let clock = &mut *self.clock.lock();
        let slot = &mut clock.slots[*clock.places.get(&key)?];
        slot.used = true;
        Some(slot.block.clone())
    }

    pub fn contains(&self, key: u64) -> bool {
        self.clock.lock().places.contains_key(&key)
    }

    pub fn insert(&self, key: u64, block: Block) {
        let (slot, limit) = (Slot { key, block, used: true }, self.limit());
        let mut clock = self.clock.lock();
        let place = match clock.places.get(&key) {
            Some(&place) => place,
            None if clock.slots.len() >= limit => clock.evict(),
            None => clock.slots.len(),
        };
        clock.places.insert(key, place);
        match clock.slots.get_mut(place) {
            Some(old) => *old = slot,
            None => clock.slots.push(slot),
        }
    }

    /// How many blocks it may grow to now.
    fn limit(&self) -> usize {
        if memory::is_plentiful() { self.most } else { self.least }
    }

    pub fn could_hold(&self, blocks: u64) -> bool {
        blocks <= self.limit().max(self.len()) as u64
    }

    /// Judges every block that was there when it began. Only the writer calls it.
    pub fn retain(&self, keep: impl Fn(u64) -> bool) {
        for place in (0..self.len()).rev() {
            let clock = &mut *self.clock.lock();
            if clock.slots.get(place).is_some_and(|slot| !keep(slot.key)) {
                clock.places.remove(&clock.slots.swap_remove(place).key);
                clock.places.extend(clock.slots.get(place).map(|moved| (moved.key, place)));
            }
        }
    }

    pub fn len(&self) -> usize {
        self.clock.lock().slots.len()
    }

    pub fn clear(&self) {
        let clock = mem::take(&mut *self.clock.lock());
        clock.slots.into_iter().for_each(|_| cond_resched());
    }
}
