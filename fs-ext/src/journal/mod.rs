//! The JBD2 journal: a file whose first block is a superblock, and whose others are a ring.
//!
//! Transactions are appended from the start of the ring until it is full, or holds too many blocks. A checkpoint then
//! empties all of it, so only a log that Linux wrote ever wraps.

mod append;
mod log_map;
mod records;
mod replay;
mod superblock;
mod two_phase;

use alloc::sync::Arc;
use alloc::vec::Vec;

pub use append::Append;
use escrow_fs_api::{Kind, SECTOR_SIZE};
pub use log_map::{LogMap, LoggedBlock};
use records::LogFormat;
use superblock::{FIRST, JournalSuperblock, LEN, SEQUENCE, START, USUAL_LEN};
pub use two_phase::PrepareRecord;

use crate::block_view::BlockView;
use crate::disk::Disk;
use crate::error::{MountError, Result, ensure};
use crate::format::geometry::Geometry;
use crate::format::inode::Inode;
use crate::map::{self, Run};

const MAGIC: u32 = 0xc03b_3998;

pub struct Journal {
    pub ino: u32,
    /// The whole file, which has no hole.
    pub runs: Arc<Vec<Run>>,
    block_size: usize,
    sb: JournalSuperblock,
    /// Where the next block of the log goes.
    head: u32,
    /// Of the next transaction.
    sequence: u32,
}

impl Journal {
    pub fn open(view: BlockView, ino: u32) -> core::result::Result<Self, MountError> {
        if ino == 0 {
            return Err(MountError::Unsupported("an external journal".into()));
        }
        let (inode, block_size) = (Inode::read_named(view, ino)?, view.geometry.block_size);
        let blocks = inode.size() / block_size as u64;
        let sound =
            inode.kind == Kind::File && inode.has_map() && (1..view.geometry.blocks).contains(&blocks);
        ensure(sound, "the journal's inode is impossible")?;
        let runs = map::runs(view, &inode, blocks)?;
        ensure(runs.iter().map(|run| run.len).sum::<u64>() == blocks, "the journal has a hole")?;
        let sb = JournalSuperblock::read(view.disk(), view.offset(runs[0].physical), block_size, blocks)?;
        Ok(Self { ino, runs: runs.into(), block_size, head: sb.get(FIRST), sequence: sb.get(SEQUENCE), sb })
    }

    fn format(&self) -> LogFormat {
        LogFormat::new(&self.sb, self.block_size)
    }

    fn offset(&self, position: u32) -> u64 {
        map::physical(&self.runs, position.into()) * self.block_size as u64
    }

    pub fn is_empty(&self) -> bool {
        self.sb.get(START) == 0
    }

    /// Takes over a journal whose log lacks `sequence`. Pieces of that transaction may be lying in the
    /// ring, so its number is skipped.
    pub fn resume(&mut self, disk: Disk, geometry: &Geometry, sequence: u32) -> Result<()> {
        self.sequence = sequence.wrapping_add(1);
        self.clear(disk)?;
        self.sb.choose_features(geometry);
        Ok(())
    }

    /// Empties the log, durably. All its blocks must be durable at home.
    pub fn clear(&mut self, disk: Disk) -> Result<()> {
        self.head = self.sb.get(FIRST);
        if self.is_empty() {
            return Ok(());
        }
        self.sb.set(START, 0);
        self.store_superblock(disk)
    }

    fn store_superblock(&mut self, disk: Disk) -> Result<()> {
        if self.is_empty() {
            self.sb.set(SEQUENCE, self.sequence);
        }
        self.sb.write(disk)?;
        disk.flush()
    }

    /// The length that the journal has when it has not grown.
    pub fn usual_len(&self) -> u64 {
        self.sb.get(if self.is_grown() { USUAL_LEN } else { LEN }).into()
    }

    pub fn is_grown(&self) -> bool {
        self.sb.get(USUAL_LEN) != 0
    }

    /// Sets, durably, how much of the file an empty log may use, and the length to go back to.
    pub fn set_len(&mut self, disk: Disk, len: u64, usual: Option<u64>) -> Result<()> {
        self.sb.set(LEN, len as u32);
        self.sb.set(USUAL_LEN, usual.unwrap_or(0) as u32);
        self.store_superblock(disk)
    }

    /// Carries on in another map of the file, which has the same log and a fresh first block.
    pub fn move_to(&mut self, disk: Disk, runs: Vec<Run>) -> Result<()> {
        self.runs = runs.into();
        self.sb.move_to(disk, self.offset(0), self.block_size)
    }

    /// The blocks of the ring, when it has not grown.
    pub fn capacity(&self) -> u64 {
        self.usual_len() - u64::from(self.sb.get(FIRST))
    }

    /// The positions that the log takes up.
    pub fn used(&self) -> core::ops::Range<u64> {
        self.sb.get(FIRST).into()..self.head.into()
    }

    /// How many blocks the ring lacks for a transaction.
    pub fn shortfall(&self, blocks: usize, revokes: usize) -> u64 {
        // Linux never lets the head of the log touch its tail.
        (u64::from(self.head) + self.format().len(blocks, revokes) + 1)
            .saturating_sub(self.sb.log_end().into())
    }

    /// Makes the superblock point to the log, from the next flush on.
    pub fn start(&mut self, disk: Disk) -> Result<()> {
        if !self.is_empty() {
            return Ok(());
        }
        self.sb.set(START, self.sb.get(FIRST));
        self.sb.set(SEQUENCE, self.sequence);
        self.sb.write(disk)
    }

    /// Ends the appended transaction. The rest of its commit block is zeros already, so the block cannot
    /// tear, which Linux and e2fsck would take for corruption.
    pub fn write_commit(&mut self, disk: Disk) -> Result<()> {
        let block = self.format().commit(self.sequence);
        self.sequence = self.sequence.wrapping_add(1);
        disk.write_bytes(self.offset(self.head - 1), &block[..SECTOR_SIZE])
    }
}
