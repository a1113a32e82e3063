//! The journal's part in two-phase commit.
//!
//! A prepared transaction is whole in the log but for its commit block. The *prepare record*, in the padding of the
//! journal's superblock, says where that block goes and which disk is next in the ring.

use escrow_fs_api::{RingLink, SECTOR_SIZE};

use super::records::COMMIT;
use super::superblock::{FIRST, PREPARE_RECORD, SEQUENCE};
use super::{Journal, MAGIC};
use crate::disk::Disk;
use crate::error::{Result, ensure};
use crate::format::bytes::{Fields, array};

const MARK: u32 = u32::from_be_bytes(*b"E2PC");

#[derive(Clone, Copy)]
pub struct PrepareRecord {
    pub link: RingLink,
    /// False once Linux or e2fsck has recovered the journal, which they do with no regard to the ring.
    pub is_in_force: bool,
    sequence: u32,
    /// Of the commit block.
    position: u32,
}

impl Journal {
    /// Durably writes the prepare record of the transaction that was appended last. It must be durable already.
    pub fn write_prepare_record(&mut self, disk: Disk, link: RingLink) -> Result<()> {
        let raw = self.sb.bytes_mut(PREPARE_RECORD);
        for (at, value) in
            [(0, MARK), (4, self.sequence), (8, self.head - 1), (12, link.position), (16, link.next_position)]
        {
            raw.set_be32(at, value);
        }
        raw.set_be64(20, link.commit);
        raw[28..].copy_from_slice(&link.next);
        self.store_superblock(disk)
    }

    pub fn clear_prepare_record(&mut self, disk: Disk) -> Result<()> {
        self.sb.bytes_mut(PREPARE_RECORD).fill(0);
        self.store_superblock(disk)
    }

    pub fn prepare_record(&self) -> Option<PrepareRecord> {
        let raw = self.sb.bytes(PREPARE_RECORD);
        let (sequence, position) = (raw.be32(4), raw.be32(8));
        // Whoever recovers a journal restarts it at a number that it has never held.
        let is_in_force = !self.is_empty() && sequence.wrapping_sub(self.sb.get(SEQUENCE)) as i32 >= 0;
        let link = RingLink {
            commit: raw.be64(20),
            position: raw.be32(12),
            next_position: raw.be32(16),
            next: array(raw, 28),
        };
        (raw.be32(0) == MARK).then_some(PrepareRecord { link, is_in_force, sequence, position })
    }

    fn commit_offset(&self, record: PrepareRecord) -> Result<u64> {
        let inside = (self.sb.get(FIRST)..self.sb.log_end()).contains(&record.position);
        ensure(inside, "the journal's prepared transaction is outside it")?;
        Ok(self.offset(record.position))
    }

    /// Whether the prepared transaction has its commit block.
    pub fn has_committed(&self, disk: Disk, record: PrepareRecord) -> Result<bool> {
        let sector = disk.read_bytes(self.commit_offset(record)?, SECTOR_SIZE)?;
        Ok([0, 4, 8].map(|at| sector.be32(at)) == [MAGIC, COMMIT, record.sequence])
    }

    /// Gives the prepared transaction its commit block, durably.
    pub fn commit_prepared(&self, disk: Disk, record: PrepareRecord) -> Result<()> {
        disk.write_bytes(self.commit_offset(record)?, &self.format().commit(record.sequence)[..SECTOR_SIZE])?;
        disk.flush()
    }
}
