//! Finding what the journal holds, with no write.
//!
//! The result lies over the disk as a map from blocks to their last copies in the log. A mount judges the
//! file system through that map, and writes the copies home only once it has accepted the disk.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::records::{COMMIT, COMMIT_CHECKSUM, DESCRIPTOR, REVOKE, Shape, Tag};
use super::superblock::{FIRST, LEN, SEQUENCE, START};
use super::{Journal, MAGIC};
use crate::disk::Disk;
use crate::error::{Fault, MountError, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32_be;

/// Blocks in one read.
const CHUNK: usize = 64;

#[derive(Clone, Copy)]
struct Logged {
    offset: u64,
    escaped: bool,
}

#[derive(Default)]
pub struct Replay(BTreeMap<u64, Logged>);

impl Replay {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = u64> {
        self.0.range(blocks).map(|(&home, _)| home)
    }

    /// Reads blocks as they will be after replay.
    pub fn read(&self, disk: Disk, block_size: usize, homes: &[u64]) -> Result<Vec<Box<[u8]>>> {
        let offset =
            |home: &u64| self.0.get(home).map_or(home.saturating_mul(block_size as u64), |copy| copy.offset);
        let mut blocks = disk.read_each(homes.iter().map(offset), block_size)?;
        for (home, block) in homes.iter().zip(&mut blocks) {
            if self.0.get(home).is_some_and(|copy| copy.escaped) {
                block.set_be32(0, MAGIC);
            }
        }
        Ok(blocks)
    }

    /// Writes every block home, durably.
    pub fn apply(&self, disk: Disk, block_size: usize) -> Result<()> {
        let (mut batch, mut homes) = (disk.writes(), self.0.keys().copied().peekable());
        while homes.peek().is_some() {
            let homes: Vec<_> = homes.by_ref().take(CHUNK).collect();
            for (home, block) in homes.iter().zip(self.read(disk, block_size, &homes)?) {
                batch.push_bytes(home * block_size as u64, &block)?;
            }
        }
        batch.submit()?;
        disk.flush()
    }
}

/// One that reaches its commit block.
#[derive(Default)]
struct Transaction {
    copies: Vec<(u64, Logged)>,
    /// The offsets of its revoke blocks.
    revokes: Vec<u64>,
    corrupt: bool,
}

struct Scanner<'a> {
    journal: &'a Journal,
    disk: Disk<'a>,
    shape: Shape,
    position: u32,
    /// The log cannot be longer than the ring.
    blocks_left: u32,
}

impl Scanner<'_> {
    /// The offset of the next block of the log.
    fn step(&mut self) -> Option<u64> {
        self.blocks_left = self.blocks_left.checked_sub(1)?;
        let (sb, offset) = (&self.journal.sb, self.journal.offset(self.position));
        self.position = if self.position + 1 == sb.log_end() { sb.get(FIRST) } else { self.position + 1 };
        Some(offset)
    }

    fn transaction(&mut self, sequence: u32) -> Result<Option<Transaction>> {
        let (mut transaction, shape) = (Transaction::default(), self.shape);
        let mut whole_sum = self.journal.sb.has_transaction_checksums().then_some(!0);
        while let Some(offset) = self.step() {
            let block = self.disk.read_bytes(offset, self.journal.block_size)?;
            if block.be32(0) != MAGIC || block.be32(8) != sequence {
                break;
            }
            transaction.corrupt |= !shape.is_intact(&block);
            match block.be32(4) {
                DESCRIPTOR => {
                    whole_sum = whole_sum.map(|sum| crc32_be(sum, &block));
                    for tags in shape.tags(&block).chunks(CHUNK) {
                        let Some(offsets) = tags.iter().map(|_| self.step()).collect::<Option<Vec<_>>>()
                        else {
                            return Ok(None);
                        };
                        transaction.corrupt |= !self.verify(sequence, tags, &offsets, &mut whole_sum)?;
                        let copy =
                            |(tag, offset): (&Tag, u64)| (tag.home, Logged { offset, escaped: tag.escaped });
                        transaction.copies.extend(tags.iter().zip(offsets).map(copy));
                    }
                }
                REVOKE => transaction.revokes.push(offset),
                COMMIT => {
                    let (unsummed, stored) = (block.be16(12) == 0, block.be32(COMMIT_CHECKSUM));
                    transaction.corrupt |= whole_sum.is_some_and(|sum| sum != stored && !unsummed);
                    return Ok(Some(transaction));
                }
                _ => break,
            }
        }
        Ok(None)
    }

    fn verify(
        &self,
        sequence: u32,
        tags: &[Tag],
        offsets: &[u64],
        whole_sum: &mut Option<u32>,
    ) -> Result<bool> {
        if self.shape.seed.is_none() && whole_sum.is_none() {
            return Ok(true);
        }
        let blocks = self.disk.read_each(offsets.iter().copied(), self.journal.block_size)?;
        if let Some(sum) = whole_sum {
            *sum = blocks.iter().fold(*sum, |sum, block| crc32_be(sum, block));
            return Ok(true);
        }
        Ok(tags
            .iter()
            .zip(&blocks)
            .all(|(tag, block)| self.shape.tag_checksum(sequence, block) == tag.checksum))
    }
}

impl Journal {
    /// Returns the committed contents of the log, and the first sequence number that it lacks.
    pub fn scan(&self, disk: Disk) -> core::result::Result<(Replay, u32), MountError> {
        let (mut replay, mut sequence, shape) = (Replay::default(), self.sb.get(SEQUENCE), self.shape());
        if self.is_empty() {
            return Ok((replay, sequence));
        }
        let blocks_left = self.sb.log_end() - self.sb.get(FIRST);
        let mut scanner = Scanner { journal: self, disk, shape, position: self.sb.get(START), blocks_left };
        while let Some(transaction) = scanner.transaction(sequence)? {
            if transaction.corrupt {
                // At the tail, it is a commit that a crash cut short.
                let next = scanner.transaction(sequence.wrapping_add(1))?;
                ensure(next.is_none(), "wrong checksum in the middle of the journal")?;
                break;
            }
            replay.0.extend(transaction.copies);
            for offset in transaction.revokes {
                let block = disk.read_bytes(offset, self.block_size)?;
                for home in
                    shape.revoked(&block).ok_or(Fault::Damage("the journal has a bad revoke block"))?
                {
                    replay.0.remove(&home);
                }
            }
            sequence = sequence.wrapping_add(1);
        }
        if self.has_fast_commits(disk, sequence)? {
            return Err(MountError::FastCommits);
        }
        Ok((replay, sequence))
    }

    /// Fast commits belong to the transaction after the last full one, and start with a tag that names it.
    fn has_fast_commits(&self, disk: Disk, sequence: u32) -> Result<bool> {
        const HEAD: u16 = 9;
        let area = self.sb.log_end()..self.sb.get(LEN);
        let blocks = disk.read_each(area.take(2).map(|position| self.offset(position)), self.block_size)?;
        Ok(blocks.iter().any(|block| block.le16(0) == HEAD && block.le32(8) == sequence))
    }

    /// Checks that a replay stays on the file system, and off the journal.
    pub fn check_targets(&self, replay: &Replay, blocks: u64) -> Result<()> {
        let outside = replay.0.last_key_value().is_some_and(|(&home, _)| home >= blocks);
        let on_journal = self.runs.iter().any(|run| replay.within(run.blocks()).next().is_some());
        ensure(!outside && !on_journal, "the journal names an impossible block")
    }
}
