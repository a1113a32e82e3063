//! A journal's part in a commit over several disks.
//!
//! A prepared transaction is whole in the log but for its commit block. The *pledge*, in the padding of the
//! journal's superblock, says where that block goes and which disk is next in the ring.

use escrow_fs_api::{Link, SECTOR_SIZE};

use super::records::COMMIT;
use super::superblock::{FIRST, PLEDGE, SEQUENCE};
use super::{Journal, MAGIC};
use crate::disk::Disk;
use crate::error::{Result, ensure};
use crate::format::bytes::{Fields, array};

const MARK: u32 = u32::from_be_bytes(*b"E2PC");

#[derive(Clone, Copy)]
pub struct Pledge {
    pub link: Link,
    /// False once Linux or e2fsck has recovered the journal, which they do with no regard to the ring.
    pub binding: bool,
    sequence: u32,
    /// Of the commit block.
    position: u32,
}

impl Journal {
    /// Pledges, durably, the transaction that was appended last. It must be durable already.
    pub fn make_pledge(&mut self, disk: Disk, link: Link) -> Result<()> {
        let raw = self.sb.bytes_mut(PLEDGE);
        for (at, value) in
            [(0, MARK), (4, self.sequence), (8, self.head - 1), (12, link.place), (16, link.next_place)]
        {
            raw.set_be32(at, value);
        }
        raw.set_be64(20, link.commit);
        raw[28..].copy_from_slice(&link.next);
        self.store_superblock(disk)
    }

    pub fn drop_pledge(&mut self, disk: Disk) -> Result<()> {
        self.sb.bytes_mut(PLEDGE).fill(0);
        self.store_superblock(disk)
    }

    pub fn pledge(&self) -> Option<Pledge> {
        let raw = self.sb.bytes(PLEDGE);
        let (sequence, position) = (raw.be32(4), raw.be32(8));
        // Whoever recovers a journal restarts it at a number that it has never held.
        let binding = !self.is_empty() && sequence.wrapping_sub(self.sb.get(SEQUENCE)) as i32 >= 0;
        let link = Link {
            commit: raw.be64(20),
            place: raw.be32(12),
            next_place: raw.be32(16),
            next: array(raw, 28),
        };
        (raw.be32(0) == MARK).then_some(Pledge { link, binding, sequence, position })
    }

    fn commit_offset(&self, pledge: Pledge) -> Result<u64> {
        let inside = (self.sb.get(FIRST)..self.sb.log_end()).contains(&pledge.position);
        ensure(inside, "the journal's prepared transaction is outside it")?;
        Ok(self.offset(pledge.position))
    }

    /// Whether the pledged transaction has its commit block.
    pub fn has_honoured(&self, disk: Disk, pledge: Pledge) -> Result<bool> {
        let sector = disk.read_bytes(self.commit_offset(pledge)?, SECTOR_SIZE)?;
        Ok([0, 4, 8].map(|at| sector.be32(at)) == [MAGIC, COMMIT, pledge.sequence])
    }

    /// Gives the pledged transaction its commit block, durably.
    pub fn honour(&self, disk: Disk, pledge: Pledge) -> Result<()> {
        disk.write_bytes(self.commit_offset(pledge)?, &self.shape().commit(pledge.sequence)[..SECTOR_SIZE])?;
        disk.flush()
    }
}
