//! Finding what the journal holds, with no write.
//!
//! The result lies over the disk as a map from blocks to their last copies in the log. A mount judges the
//! file system through that map, and writes the copies home only once it has accepted the disk.
//! That map is all that grows with the log: each transaction is read once to check it, and again to enter it.

use alloc::vec::Vec;

use escrow_sync::memory;

use super::records::{COMMIT, COMMIT_CHECKSUM, DESCRIPTOR, LogFormat, REVOKE, Tag};
use super::superblock::{FIRST, LEN, SEQUENCE, START};
use super::{Journal, LogMap, LoggedBlock, MAGIC};
use crate::commit_memory;
use crate::disk::Disk;
use crate::error::{Fault, MountError, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::checksum::crc32_be;

/// One that reaches its commit block.
#[derive(Default)]
struct Transaction {
    has_revokes: bool,
    corrupt: bool,
}

#[derive(Clone, Copy)]
struct Scanner<'a> {
    journal: &'a Journal,
    disk: Disk<'a>,
    format: LogFormat,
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
        let (mut transaction, format) = (Transaction::default(), self.format);
        let mut whole_sum = self.journal.sb.has_transaction_checksums().then_some(!0);
        while let Some(offset) = self.step() {
            let block = self.disk.read_bytes(offset, self.journal.block_size)?;
            if block.be32(0) != MAGIC || block.be32(8) != sequence {
                break;
            }
            transaction.corrupt |= !format.is_intact(&block);
            match block.be32(4) {
                DESCRIPTOR => {
                    whole_sum = whole_sum.map(|sum| crc32_be(sum, &block));
                    for tags in format.tags(&block).chunks(commit_memory::read_blocks()) {
                        let Some(offsets) = tags.iter().map(|_| self.step()).collect::<Option<Vec<_>>>()
                        else {
                            return Ok(None);
                        };
                        transaction.corrupt |= !self.verify(sequence, tags, &offsets, &mut whole_sum)?;
                    }
                }
                REVOKE => transaction.has_revokes = true,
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

    /// Enters the blocks of a transaction that has been checked, or with `revoking` takes out those that it revokes.
    fn enter(mut self, copies: &mut LogMap, revoking: bool) -> Result<()> {
        while let Some(offset) = self.step() {
            let block = self.disk.read_bytes(offset, self.journal.block_size)?;
            match block.be32(4) {
                DESCRIPTOR => {
                    memory::require(if revoking { 0 } else { 4 * self.journal.block_size })?;
                    for tag in self.format.tags(&block) {
                        if !revoking {
                            copies.insert(LoggedBlock::new(tag, self.position));
                        }
                        self.step();
                    }
                }
                REVOKE if revoking => {
                    let homes = self.format.revoked(&block);
                    homes
                        .ok_or(Fault::Damage("the journal has a bad revoke block"))?
                        .for_each(|home| copies.remove(home));
                }
                REVOKE => {}
                _ => break,
            }
        }
        Ok(())
    }

    fn verify(
        &self,
        sequence: u32,
        tags: &[Tag],
        offsets: &[u64],
        whole_sum: &mut Option<u32>,
    ) -> Result<bool> {
        if self.format.seed.is_none() && whole_sum.is_none() {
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
            .all(|(tag, block)| self.format.tag_checksum(sequence, block) == tag.checksum))
    }
}

impl Journal {
    /// Returns the committed contents of the log, and the first sequence number that it lacks.
    pub fn scan(&self, disk: Disk) -> core::result::Result<(LogMap, u32), MountError> {
        let (mut replay, mut sequence, format) =
            (LogMap::new(self.runs.clone()), self.sb.get(SEQUENCE), self.format());
        if self.is_empty() {
            return Ok((replay, sequence));
        }
        let blocks_left = self.sb.log_end() - self.sb.get(FIRST);
        let mut scanner = Scanner { journal: self, disk, format, position: self.sb.get(START), blocks_left };
        while let (start, Some(transaction)) = (scanner, scanner.transaction(sequence)?) {
            if transaction.corrupt {
                // At the tail, it is a commit that a crash cut short.
                let next = scanner.transaction(sequence.wrapping_add(1))?;
                ensure(next.is_none(), "wrong checksum in the middle of the journal")?;
                break;
            }
            start.enter(&mut replay, false)?;
            if transaction.has_revokes {
                start.enter(&mut replay, true)?;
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
    pub fn check_targets(&self, replay: &LogMap, blocks: u64) -> Result<()> {
        let outside = replay.within(blocks..u64::MAX).next().is_some();
        let on_journal = self.runs.iter().any(|run| replay.within(run.blocks()).next().is_some());
        ensure(!outside && !on_journal, "the journal names an impossible block")
    }
}
