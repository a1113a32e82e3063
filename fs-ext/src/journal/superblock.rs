//! The journal's superblock, in its first block. All that changes is in one sector, so an update is atomic.
//!
//! Escrow keeps two things in its padding, which Linux and e2fsck preserve: the usual length of a journal
//! that has grown, and the prepare record of a commit over several disks.

use alloc::boxed::Box;
use alloc::format;
use core::ops::Range;

use escrow_fs_api::SECTOR_SIZE;

use super::MAGIC;
use crate::disk::Disk;
use crate::error::{MountError, Result, ensure};
use crate::format::bytes::{Fields, array};
use crate::format::checksum::{crc32c, crc32c_around};
use crate::format::features::Features;
use crate::format::geometry::Geometry;

const SIZE: usize = 1024;
const VERSION_1: u32 = 3;
const VERSION_2: u32 = 4;

pub const LEN: usize = 0x10;
pub const FIRST: usize = 0x14;
pub const SEQUENCE: usize = 0x18;
/// Where the log starts; zero if it is empty.
pub const START: usize = 0x1c;
const COMPAT: usize = 0x24;
const INCOMPAT: usize = 0x28;
const RO_COMPAT: usize = 0x2c;
/// Zero unless the journal has grown.
pub const USUAL_LEN: usize = 0x60;
pub const PREPARE_RECORD: Range<usize> = 0x64..0x90;
const CHECKSUM: usize = 0xfc;

const COMPAT_CHECKSUM: u32 = 1;
const REVOKE: u32 = 1;
pub const WIDE: u32 = 2;
const ASYNC_COMMIT: u32 = 4;
pub const CHECKSUM_V2: u32 = 8;
pub const CHECKSUM_V3: u32 = 0x10;
const FAST_COMMIT: u32 = 0x20;

pub struct JournalSuperblock {
    raw: Box<[u8]>,
    offset: u64,
}

impl JournalSuperblock {
    pub fn read(
        disk: Disk,
        offset: u64,
        block_size: usize,
        blocks: u64,
    ) -> core::result::Result<Self, MountError> {
        let mut raw = disk.read_bytes(offset, SIZE)?;
        let known = raw.be32(0) == MAGIC && matches!(raw.be32(4), VERSION_1 | VERSION_2);
        ensure(known, "the journal has no superblock")?;
        if raw.be32(4) == VERSION_1 {
            raw[COMPAT..].fill(0);
            raw.set_be32(4, VERSION_2);
        }
        let sb = Self { raw, offset };
        let intact = sb.seed().is_none() || crc32c_around(!0, &sb.raw, CHECKSUM) == sb.get(CHECKSUM);
        ensure(intact, "wrong checksum in the journal's superblock")?;
        let known = REVOKE | WIDE | ASYNC_COMMIT | CHECKSUM_V2 | CHECKSUM_V3 | FAST_COMMIT;
        let unknown = sb.get(INCOMPAT) & !known | sb.get(RO_COMPAT);
        if unknown != 0 {
            return Err(MountError::Unsupported(format!("journal bit {unknown:#x}")));
        }
        let long_enough = |len: u32| len.checked_sub(sb.get(FIRST)).is_some_and(|room| room >= 256);
        let sound = sb.get(0xc) as usize == block_size
            && u64::from(sb.get(LEN)) <= blocks
            && sb.get(FIRST) > 0
            && long_enough(sb.log_end())
            && (sb.get(USUAL_LEN) == 0
                || (long_enough(sb.get(USUAL_LEN)) && sb.get(USUAL_LEN) <= sb.get(LEN)))
            && (sb.get(START) == 0 || (sb.get(FIRST)..sb.log_end()).contains(&sb.get(START)));
        ensure(sound, "the journal's superblock is impossible")?;
        Ok(sb)
    }

    pub fn get(&self, field: usize) -> u32 {
        self.raw.be32(field)
    }

    pub fn set(&mut self, field: usize, value: u32) {
        self.raw.set_be32(field, value);
    }

    pub fn bytes(&self, field: Range<usize>) -> &[u8] {
        &self.raw[field]
    }

    pub fn bytes_mut(&mut self, field: Range<usize>) -> &mut [u8] {
        &mut self.raw[field]
    }

    pub fn has(&self, feature: u32) -> bool {
        self.get(INCOMPAT) & feature != 0
    }

    pub fn uuid(&self) -> [u8; 16] {
        array(&self.raw, 0x30)
    }

    /// Where the checksums of single blocks start, if there are any.
    pub fn seed(&self) -> Option<u32> {
        self.has(CHECKSUM_V2 | CHECKSUM_V3).then(|| crc32c(!0, &[&self.uuid()]))
    }

    /// Whether each commit block has one checksum over its whole transaction.
    pub fn has_transaction_checksums(&self) -> bool {
        self.get(COMPAT) & COMPAT_CHECKSUM != 0 && self.seed().is_none()
    }

    /// Where the ring wraps. Fast commits, if any, come after.
    pub fn log_end(&self) -> u32 {
        let fast = if self.get(0x54) == 0 { 256 } else { self.get(0x54) };
        self.get(LEN).saturating_sub(if self.has(FAST_COMMIT) { fast } else { 0 })
    }

    /// Chooses the features for writing, as Linux does at each mount. The log must be empty.
    pub fn choose_features(&mut self, geometry: &Geometry) {
        const CRC32C: u8 = 4;
        let wide = if geometry.has(Features::BIT64) { WIDE } else { 0 };
        self.set(COMPAT, self.get(COMPAT) & !COMPAT_CHECKSUM);
        self.set(INCOMPAT, REVOKE | wide | if geometry.seed.is_some() { CHECKSUM_V3 } else { 0 });
        self.raw[0x50] = if geometry.seed.is_some() { CRC32C } else { 0 };
    }

    /// Fills the block at `offset` with a copy, which the next [`Self::write`] brings up to date.
    pub fn move_to(&mut self, disk: Disk, offset: u64, block_size: usize) -> Result<()> {
        let mut block = self.raw.to_vec();
        block.resize(block_size, 0);
        self.offset = offset;
        disk.write_bytes(offset, &block)
    }

    /// Durable after the next flush.
    pub fn write(&mut self, disk: Disk) -> Result<()> {
        if self.seed().is_some() {
            self.set(CHECKSUM, crc32c_around(!0, &self.raw, CHECKSUM));
        }
        disk.write_bytes(self.offset, &self.raw[..SECTOR_SIZE])
    }
}
