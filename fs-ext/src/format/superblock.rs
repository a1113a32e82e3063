//! The superblock: 1024 bytes, at byte 1024 of the volume.
//!
//! It spans two sectors, with the checksum in the second, so a torn write would leave a superblock that
//! Linux refuses before it looks at the journal. Every change is therefore kept to the first sector, and
//! four spare bytes there are set so that the checksum stays as it was.

use alloc::boxed::Box;
use core::ops::Deref;

use escrow_fs_api::SECTOR_SIZE;

use super::bytes::{Fields, array};
use super::checksum::{crc32c, force_crc32c};
use super::features::Features;
use crate::disk::Disk;
use crate::error::Result;

pub const OFFSET: u64 = 1024;
pub const SIZE: usize = 1024;
pub const MAGIC: u16 = 0xef53;

const STATE: usize = 0x3a;
const CLEAN: u16 = 1;
const HAS_ERRORS: u16 = 2;
const FEATURES: usize = 0x5c;
/// The end of the "last mounted on" string.
const SPARE: usize = 0xc4;
const LAST_ORPHAN: usize = 0xe8;
const CHECKSUM: usize = 0x3fc;

#[derive(Clone)]
pub struct Superblock(Box<[u8]>);

impl Deref for Superblock {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Superblock {
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes[..SIZE].into())
    }

    /// `None` if the volume does not start like an ext file system.
    pub fn probe(disk: Disk) -> Result<Option<Self>> {
        if disk.device.size() < OFFSET + SIZE as u64 {
            return Ok(None);
        }
        Ok(Some(Self(disk.read_bytes(OFFSET, SIZE)?)).filter(Self::has_magic))
    }

    pub fn has_magic(&self) -> bool {
        self.le16(0x38) == MAGIC
    }

    pub fn is_intact(&self) -> bool {
        !self.features().contains(Features::METADATA_CSUM)
            || crc32c(!0, &[&self[..CHECKSUM]]) == self.le32(CHECKSUM)
    }

    pub fn features(&self) -> Features {
        Features::from_bits_retain(u128::from_le_bytes(array(self, FEATURES)) & (u128::MAX >> 32))
    }

    pub fn set_feature(&mut self, feature: Features, on: bool) {
        let mut features = self.features();
        features.set(feature, on);
        self.0[FEATURES..FEATURES + 12].copy_from_slice(&features.bits().to_le_bytes()[..12]);
        if self.le32(0x4c) == 0 {
            // Revision 0 has no features. Revision 1 also spells out the first inode and the inode size.
            self.0.set_le32(0x4c, 1);
            self.0.set_le32(0x54, 11);
            self.0.set_le16(0x58, 128);
        }
    }

    pub fn uuid(&self) -> [u8; 16] {
        array(self, 0x68)
    }

    pub fn journal_inode(&self) -> u32 {
        self.le32(0xe0)
    }

    /// Keeps the copy of the journal's block map and size that e2fsck falls back on.
    pub fn back_up_journal(&mut self, map: &[u8], size: u64) {
        self.0[0x10c..0x148].copy_from_slice(map);
        self.0.set_le32(0x148, (size >> 32) as u32);
        self.0.set_le32(0x14c, size as u32);
    }

    pub fn orphan_file(&self) -> u32 {
        self.le32(0x280)
    }

    pub fn first_orphan(&self) -> u32 {
        self.le32(LAST_ORPHAN)
    }

    pub fn set_first_orphan(&mut self, ino: u32) {
        self.0.set_le32(LAST_ORPHAN, ino);
    }

    pub fn is_clean(&self) -> bool {
        self.le16(STATE) & CLEAN != 0
    }

    pub fn has_errors(&self) -> bool {
        self.le16(STATE) & HAS_ERRORS != 0
    }

    pub fn set_clean(&mut self, clean: bool) {
        let state = self.le16(STATE) & !CLEAN | u16::from(clean);
        self.0.set_le16(STATE, state);
    }

    pub fn set_free(&mut self, blocks: u64, inodes: u64) {
        self.0.set_le32(0xc, blocks as u32);
        self.0.set_le32(0x10, inodes as u32);
        if self.features().contains(Features::BIT64) {
            self.0.set_le32(0x158, (blocks >> 32) as u32);
        }
    }

    /// Stamps the time, and makes the checksum true again.
    pub fn set_checksum(&mut self) {
        self.0.set_le32(0x30, crate::now() as u32);
        if self.features().contains(Features::METADATA_CSUM) {
            let checksum = self.le32(CHECKSUM);
            self.0[SPARE - 1] = 0;
            force_crc32c(!0, &mut self.0[..CHECKSUM], SPARE, checksum);
        }
    }

    /// Writes it in place, durably.
    pub fn store(&mut self, disk: Disk) -> Result<()> {
        self.set_checksum();
        disk.write_bytes(OFFSET, &self[..SECTOR_SIZE])?;
        disk.flush()
    }
}
