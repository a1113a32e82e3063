//! The inodes in DRAM. A number keeps its place until the file system goes, so finding it takes no lock.

use alloc::boxed::Box;

use escrow_abi::Errno;
use escrow_fs_api::{Ino, Result};
use escrow_sync::{Once, OutOfMemory, RangeLock, ReadMostly, RwLock, SpinLock, cond_resched, memory};

use crate::index::Index;
use crate::log::Log;

const PER_CHUNK: usize = 64;

#[derive(Default)]
pub struct Inode {
    /// Keeps the pages of a range from being replaced while they are read, and orders the writes of one range.
    pub data: RangeLock,
    /// Held from an entry's claim until it is in the index. Writers of data share it, since their entries
    /// commute. Any other change is alone, and so is the cleaner.
    pub appenders: RwLock<()>,
    pub log: SpinLock<Log>,
    pub index: ReadMostly<Index>,
}

pub struct Inodes(Box<[Once<Box<[Inode]>>]>);

impl Inodes {
    pub fn new(count: u64) -> Self {
        Self((0..count.div_ceil(PER_CHUNK as u64)).map(|_| Once::new()).collect())
    }

    /// The place of a number, which may hold no inode.
    pub fn get(&self, ino: Ino) -> Result<&Inode> {
        let chunk = self.0.get(ino as usize / PER_CHUNK).and_then(Once::get).ok_or(Errno::ESTALE)?;
        Ok(&chunk[ino as usize % PER_CHUNK])
    }

    /// The number is below the count.
    pub fn make(&self, ino: Ino) -> core::result::Result<&Inode, OutOfMemory> {
        let chunk = &self.0[ino as usize / PER_CHUNK];
        if !chunk.is_completed() {
            memory::require(PER_CHUNK * size_of::<Inode>())?;
        }
        Ok(&chunk.call_once(|| (0..PER_CHUNK).map(|_| Inode::default()).collect())[ino as usize % PER_CHUNK])
    }

    /// Every place that has been made.
    pub fn iter(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        let chunks =
            (0..).step_by(PER_CHUNK).zip(&self.0).filter_map(|(first, chunk)| Some((first, chunk.get()?)));
        chunks.flat_map(|(first, chunk)| (first..).zip(chunk)).inspect(|_| cond_resched())
    }
}
