//! Block groups: their descriptors, their bitmaps, and the blocks that no file may own.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::{cond_resched, memory};

use super::bytes::Fields;
use super::checksum::{crc16, crc32c};
use super::features::Features;
use super::geometry::Geometry;
use crate::block_view::BlockView;
use crate::error::{Result, ensure};
use crate::space::RunSet;

/// The two things that a group hands out, each with its bitmap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    Blocks,
    Inodes,
}

/// A 32-bit figure of a descriptor: the offsets of its two halves.
#[derive(Clone, Copy)]
pub struct Figure(usize, usize);

pub const DIRECTORIES: Figure = Figure(0x10, 0x30);
pub const UNUSED_INODES: Figure = Figure(0x1c, 0x32);
const FLAGS: usize = 0x12;
const TABLE_ZEROED: u16 = 4;
const CHECKSUM: usize = 0x1e;

impl Resource {
    fn pick<T>(self, blocks: T, inodes: T) -> T {
        if self == Self::Blocks { blocks } else { inodes }
    }

    pub fn free(self) -> Figure {
        self.pick(Figure(0xc, 0x2c), Figure(0xe, 0x2e))
    }

    /// The number of the first block or inode.
    pub fn first(self, geometry: &Geometry) -> u64 {
        self.pick(geometry.first_block, 1)
    }

    pub fn per_group(self, geometry: &Geometry) -> u64 {
        self.pick(geometry.blocks_per_group, geometry.inodes_per_group.into())
    }

    fn bitmap_checksum(self) -> Figure {
        self.pick(Figure(0x18, 0x38), Figure(0x1a, 0x3a))
    }

    fn uninitialised(self) -> u16 {
        self.pick(2, 1)
    }
}

pub struct Descriptor {
    pub group: u32,
    pub raw: Box<[u8]>,
}

impl Descriptor {
    pub fn read(view: BlockView, group: u32) -> Result<Self> {
        let (block, at) = view.geometry.descriptor_place(group);
        let end = view.geometry.superblock_block() + 1 + view.geometry.descriptor_blocks();
        let ahead = if view.geometry.has(Features::META_BG) { 0..0 } else { block..end };
        let buffer = view.unchecked_block(block, ahead)?;
        Ok(Self { group, raw: buffer[at..at + view.geometry.descriptor_size].into() })
    }

    pub fn get(&self, Figure(low, high): Figure) -> u32 {
        u32::from(self.raw.le16(low))
            | if self.raw.len() > 32 { u32::from(self.raw.le16(high)) << 16 } else { 0 }
    }

    pub fn set(&mut self, Figure(low, high): Figure, value: u32) {
        self.raw.set_le16(low, value as u16);
        if self.raw.len() > 32 {
            self.raw.set_le16(high, (value >> 16) as u16);
        }
    }

    fn block(&self, low: usize) -> u64 {
        let high = if self.raw.len() > 32 { self.raw.le32(low + 0x20) } else { 0 };
        u64::from(self.raw.le32(low)) | u64::from(high) << 32
    }

    pub fn bitmap_block(&self, resource: Resource) -> u64 {
        self.block(resource.pick(0, 4))
    }

    pub fn is_uninitialised(&self, geometry: &Geometry, resource: Resource) -> bool {
        geometry.has_lazy_groups() && self.raw.le16(FLAGS) & resource.uninitialised() != 0
    }

    pub fn is_table_zeroed(&self) -> bool {
        self.raw.le16(FLAGS) & TABLE_ZEROED != 0
    }

    /// How many inodes at the start of the table have ever been used. The rest may hold anything.
    pub fn inodes_begun(&self, geometry: &Geometry) -> u32 {
        match geometry.has_lazy_groups() {
            true if self.is_uninitialised(geometry, Resource::Inodes) => 0,
            true => geometry.inodes_per_group.saturating_sub(self.get(UNUSED_INODES)),
            false => geometry.inodes_per_group,
        }
    }

    fn checksum(&self, geometry: &Geometry) -> Option<u16> {
        let (group, before, after) =
            (self.group.to_le_bytes(), &self.raw[..CHECKSUM], &self.raw[CHECKSUM + 2..]);
        match geometry.seed {
            Some(seed) => Some(crc32c(seed, &[&group, before, &[0; 2], after]) as u16),
            None => geometry.has_lazy_groups().then(|| crc16(&[&geometry.uuid, &group, before, after])),
        }
    }

    pub fn verify(&self, geometry: &Geometry) -> Result<()> {
        let intact = self.checksum(geometry).is_none_or(|sum| sum == self.raw.le16(CHECKSUM));
        ensure(intact, "wrong checksum in a group descriptor")?;
        let plausible = u64::from(self.get(Resource::Blocks.free())) <= geometry.group_blocks(self.group)
            && self.get(Resource::Inodes.free()) <= geometry.inodes_per_group;
        ensure(plausible, "a group has more free than it holds")
    }

    pub fn set_checksum(&mut self, geometry: &Geometry) {
        if let Some(sum) = self.checksum(geometry) {
            self.raw.set_le16(CHECKSUM, sum);
        }
    }

    fn bitmap_checksum(&self, geometry: &Geometry, resource: Resource, bitmap: &[u8]) -> Option<u32> {
        let sum = crc32c(geometry.seed?, &[&bitmap[..resource.per_group(geometry) as usize / 8]]);
        Some(if self.raw.len() > 32 { sum } else { sum & 0xffff })
    }

    /// The committed bitmap, with every bit past the end of the group set.
    pub fn bitmap(&self, view: BlockView, resource: Resource) -> Result<Box<[u8]>> {
        let geometry = view.geometry;
        let mut bitmap = vec![0; geometry.block_size].into_boxed_slice();
        if !self.is_uninitialised(geometry, resource) {
            let buffer = view.unchecked_block(self.bitmap_block(resource), 0..0)?;
            buffer.check_once(0, || {
                let stored = self.get(resource.bitmap_checksum());
                let intact =
                    self.bitmap_checksum(geometry, resource, &buffer).is_none_or(|sum| sum == stored);
                ensure(intact, "wrong checksum in a bitmap")
            })?;
            bitmap.copy_from_slice(&buffer);
        }
        let len = resource.pick(geometry.group_blocks(self.group), geometry.inodes_per_group.into());
        set_bits(&mut bitmap, len..8 * geometry.block_size as u64, true);
        let start = resource.first(geometry) + u64::from(self.group) * resource.per_group(geometry);
        if resource == Resource::Blocks {
            for zone in view.volume.layout.zones.within(start..start + len) {
                set_bits(&mut bitmap, zone.start - start..zone.end - start, true);
            }
        } else {
            set_bits(&mut bitmap, 0..u64::from(geometry.first_inode).saturating_sub(start).min(len), true);
        }
        Ok(bitmap)
    }

    /// Notes that `bitmap` is about to be stored.
    pub fn adopt_bitmap(&mut self, geometry: &Geometry, resource: Resource, bitmap: &[u8]) {
        let flags = self.raw.le16(FLAGS) & !resource.uninitialised();
        self.raw.set_le16(FLAGS, flags);
        if let Some(sum) = self.bitmap_checksum(geometry, resource, bitmap) {
            self.set(resource.bitmap_checksum(), sum);
        }
    }
}

/// Returns whether all of the bits changed.
pub fn set_bits(bitmap: &mut [u8], bits: Range<u64>, value: bool) -> bool {
    let (mut bit, mut all_changed) = (bits.start, true);
    while bit < bits.end {
        let count = (8 - bit % 8).min(bits.end - bit);
        let mask = (((1u16 << count) - 1) << (bit % 8)) as u8;
        let (byte, wanted) = (&mut bitmap[bit as usize / 8], if value { mask } else { 0 });
        all_changed &= *byte & mask == wanted ^ mask;
        *byte = *byte & !mask | wanted;
        bit += count;
    }
    all_changed
}

/// Where the groups keep their own structures.
#[derive(Default)]
pub struct Layout {
    /// The first block of each inode table.
    pub tables: Vec<u64>,
    /// Superblocks, descriptors, bitmaps and inode tables.
    pub zones: RunSet,
}

impl Layout {
    pub fn read(view: BlockView) -> Result<Self> {
        let geometry = view.geometry;
        let mut layout = Self::default();
        memory::require(geometry.groups as usize * size_of::<u64>())?;
        layout.tables.reserve_exact(geometry.groups as usize);
        for group in 0..geometry.groups {
            cond_resched();
            // For its zones.
            memory::require(geometry.block_size)?;
            let descriptor = Descriptor::read(view, group)?;
            let table = descriptor.block(8);
            layout.tables.push(table);
            for (start, len) in [
                (geometry.group_start(group), geometry.header_blocks(group)),
                (descriptor.bitmap_block(Resource::Blocks), 1),
                (descriptor.bitmap_block(Resource::Inodes), 1),
                (table, geometry.table_blocks()),
            ] {
                let inside = start >= geometry.first_block && start.saturating_add(len) <= geometry.blocks;
                ensure(
                    inside && layout.zones.insert(start..start + len),
                    "a group's structures are misplaced",
                )?;
            }
        }
        Ok(layout)
    }
}
