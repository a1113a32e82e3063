//! The figures of a file system that never change while it is mounted.
//!
//! They are checked once, here, so that arithmetic on them elsewhere cannot overflow or divide by zero.

use alloc::format;

use escrow_fs_api::Limits;
use escrow_sync::PAGE_SIZE;

use super::bytes::Fields;
use super::checksum::crc32c;
use super::features::Features;
use super::superblock::{self, Superblock};
use crate::error::{MountError, ensure};
use crate::{map, xattr};

pub const ROOT: u32 = 2;
pub const MAX_LINKS: u32 = 65_000;

#[derive(Clone)]
pub struct Geometry {
    /// As at mount. Those that a commit may add are read from its superblock.
    pub features: Features,
    pub uuid: [u8; 16],
    pub block_size: usize,
    pub blocks: u64,
    pub root_blocks: u64,
    pub first_block: u64,
    pub blocks_per_group: u64,
    /// More than 1 only with `bigalloc`.
    pub blocks_per_cluster: u64,
    pub inodes: u32,
    pub first_inode: u32,
    pub inodes_per_group: u32,
    pub inode_size: usize,
    pub groups: u32,
    pub descriptor_size: usize,
    /// Where checksums start, with `metadata_csum`.
    pub seed: Option<u32>,
    pub hash_seed: [u32; 4],
    pub hash_version: u8,
    pub hash_unsigned: bool,
    spare_descriptor_blocks: u64,
    first_meta_group: u64,
    backup_groups: [u32; 2],
}

impl Geometry {
    pub fn new(sb: &Superblock, volume_size: u64) -> Result<Self, MountError> {
        let features = sb.features();
        ensure(sb.has_magic(), "the journal overwrites the superblock with something else")?;
        if let Some(names) = features.unreadable() {
            return Err(MountError::Unsupported(names));
        }
        let (revision, log_block_size) = (sb.le32(0x4c), sb.le32(0x18));
        ensure(log_block_size <= 6, "impossible block size")?;
        let block_size = 1024 << log_block_size;
        if block_size > PAGE_SIZE {
            return Err(MountError::Unsupported(format!("blocks of {block_size} bytes")));
        }
        if revision > 1 {
            return Err(MountError::Unsupported(format!("revision {revision}")));
        }
        let wide = features.contains(Features::BIT64);
        let count =
            |low, high| u64::from(sb.le32(low)) | if wide { u64::from(sb.le32(high)) << 32 } else { 0 };
        let log_cluster = if features.contains(Features::BIGALLOC) {
            sb.le32(0x1c).wrapping_sub(log_block_size)
        } else {
            0
        };
        ensure(log_cluster <= 20, "impossible cluster size")?;
        let seed = match features.contains(Features::METADATA_CSUM_SEED) {
            true => sb.le32(0x270),
            false => crc32c(!0, &[&sb.uuid()]),
        };
        let mut geometry = Self {
            features,
            uuid: sb.uuid(),
            block_size,
            blocks: count(0x4, 0x150),
            root_blocks: count(0x8, 0x154),
            first_block: sb.le32(0x14).into(),
            blocks_per_group: sb.le32(0x20).into(),
            blocks_per_cluster: 1 << log_cluster,
            inodes: sb.le32(0),
            first_inode: if revision == 0 { 11 } else { sb.le32(0x54) },
            inodes_per_group: sb.le32(0x28),
            inode_size: if revision == 0 { 128 } else { sb.le16(0x58).into() },
            groups: 0,
            descriptor_size: if wide { sb.le16(0xfe).into() } else { 32 },
            seed: features.contains(Features::METADATA_CSUM).then_some(seed),
            hash_seed: core::array::from_fn(|word| sb.le32(0xec + 4 * word)),
            hash_version: sb[0xfc],
            hash_unsigned: sb.le32(0x160) & 2 != 0,
            spare_descriptor_blocks: sb.le16(0xce).into(),
            first_meta_group: if features.contains(Features::META_BG) {
                sb.le32(0x104).into()
            } else {
                u64::MAX
            },
            backup_groups: [sb.le32(0x24c), sb.le32(0x250)],
        };
        geometry.count_groups()?;
        let needs = geometry.blocks.saturating_mul(block_size as u64);
        if needs > volume_size {
            return Err(MountError::Truncated { needs, has: volume_size });
        }
        Ok(geometry)
    }

    fn count_groups(&mut self) -> crate::error::Result<()> {
        let bits = 8 * self.block_size as u64;
        let fits = |count: u64, least| (least..=bits).contains(&count) && count.is_multiple_of(8);
        let sized = |size: usize, least| size.is_power_of_two() && (least..=self.block_size).contains(&size);
        ensure(fits(self.blocks_per_group / self.blocks_per_cluster, 256), "impossible blocks per group")?;
        ensure(sized(self.inode_size, 128), "impossible inode size")?;
        ensure(fits(self.inodes_per_group.into(), 8), "impossible inodes per group")?;
        let least_descriptor = if self.has(Features::BIT64) { 64 } else { 32 };
        ensure(sized(self.descriptor_size, least_descriptor), "impossible size of group descriptors")?;
        let first = if self.blocks_per_cluster == 1 { self.superblock_block() } else { 0 };
        ensure(self.first_block == first && self.blocks > first + 2, "impossible range of blocks")?;
        let groups = (self.blocks - first).div_ceil(self.blocks_per_group);
        let inodes = groups.checked_mul(self.inodes_per_group.into());
        ensure(inodes == Some(self.inodes.into()), "the counts of inodes and groups disagree")?;
        ensure((11..=self.inodes).contains(&self.first_inode), "impossible first inode")?;
        self.groups = groups as u32;
        Ok(())
    }

    #[inline]
    pub fn has(&self, feature: Features) -> bool {
        self.features.intersects(feature)
    }

    /// Whether groups can be uninitialised, and count their unused inodes.
    pub fn has_lazy_groups(&self) -> bool {
        self.has(Features::UNINIT_BG | Features::METADATA_CSUM)
    }

    pub fn superblock_block(&self) -> u64 {
        superblock::OFFSET / self.block_size as u64
    }

    pub fn blocks_per_page(&self) -> u64 {
        (PAGE_SIZE / self.block_size) as u64
    }

    pub fn group_start(&self, group: u32) -> u64 {
        self.first_block + u64::from(group) * self.blocks_per_group
    }

    pub fn group_blocks(&self, group: u32) -> u64 {
        (self.blocks - self.group_start(group)).min(self.blocks_per_group)
    }

    /// The length of one group's inode table.
    pub fn table_blocks(&self) -> u64 {
        (u64::from(self.inodes_per_group) * self.inode_size as u64).div_ceil(self.block_size as u64)
    }

    pub fn descriptors_per_block(&self) -> u32 {
        (self.block_size / self.descriptor_size) as u32
    }

    pub fn descriptor_blocks(&self) -> u64 {
        self.groups.div_ceil(self.descriptors_per_block()).into()
    }

    /// The block and offset of a group's descriptor.
    pub fn descriptor_place(&self, group: u32) -> (u64, usize) {
        let (index, slot) = (group / self.descriptors_per_block(), group % self.descriptors_per_block());
        let block = match index == 0 || u64::from(index) < self.first_meta_group {
            true => self.superblock_block() + 1 + u64::from(index),
            false => self.group_start(group - slot) + u64::from(self.has_superblock(group - slot)),
        };
        (block, slot as usize * self.descriptor_size)
    }

    /// How many blocks at the start of a group hold copies of the superblock and of descriptors.
    pub fn header_blocks(&self, group: u32) -> u64 {
        let per_block = self.descriptors_per_block();
        let superblock = u64::from(self.has_superblock(group));
        if u64::from(group / per_block) < self.first_meta_group {
            superblock
                * (1 + self.descriptor_blocks().min(self.first_meta_group) + self.spare_descriptor_blocks)
        } else {
            superblock + u64::from([0, 1, per_block - 1].contains(&(group % per_block)))
        }
    }

    fn has_superblock(&self, group: u32) -> bool {
        if group == 0 {
            true
        } else if self.has(Features::SPARSE_SUPER2) {
            self.backup_groups.contains(&group)
        } else {
            !self.has(Features::SPARSE_SUPER)
                || [3u32, 5, 7].iter().any(|base| base.pow(group.ilog(*base)) == group)
        }
    }

    pub fn limits(&self) -> Limits {
        let block_size = self.block_size as u64;
        let mapped =
            if self.has(Features::EXTENT) { map::END - 1 } else { map::indirect::reach(self.block_size) };
        // Without `huge_file` the count of sectors, the map's included, has 32 bits.
        let counted = if self.has(Features::HUGE_FILE) { u64::MAX } else { (1 << 41) - (1 << 36) };
        let wide_times = self.inode_size > 128;
        Limits {
            max_file_size: (mapped * block_size).min(counted),
            max_links: MAX_LINKS,
            unlimited_subdirectories: self.features.contains(Features::DIR_NLINK | Features::DIR_INDEX),
            max_link_target: self.block_size - 1,
            max_xattr_bytes: xattr::block_space(self.block_size),
            seconds: (i32::MIN.into(), i64::from(i32::MAX) + if wide_times { 3 << 32 } else { 0 }),
            nanoseconds: wide_times,
            atomic: self.has(Features::HAS_JOURNAL),
        }
    }
}
