//! Inodes. An [`Inode`] is a private copy of the stored bytes, so fields unknown here survive a change.

use alloc::boxed::Box;
use alloc::vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{Attributes, Device, FileFlags, Kind, StoredInode, Timestamp};

use super::bytes::Fields;
use super::checksum::crc32c;
use super::features::Features;
use super::geometry::{Geometry, MAX_LINKS};
use crate::block_view::BlockView;
use crate::error::{Fault, Result, ensure};

pub const INDEXED: u32 = 0x1000;
pub const EXTENTS: u32 = 0x80000;
pub const INLINE: u32 = 0x1000_0000;
/// Those beyond the generic ones are only stored, as on Linux.
pub const SETTABLE: FileFlags = FileFlags::GENERIC
    .union(FileFlags::SECURE_DELETION)
    .union(FileFlags::UNDELETE)
    .union(FileFlags::COMPRESS)
    .union(FileFlags::NO_TAIL)
    .union(FileFlags::TOP_DIRECTORY);
/// The count of sectors is one of blocks.
const HUGE: u32 = 0x40000;

/// Holds the root of the block map, a device number, a short link or inline data.
pub const BODY: Range<usize> = 0x28..0x64;
const OLD_SIZE: usize = 128;
const EXTRA_SIZE: u16 = 32;
const CHECKSUM_LOW: usize = 0x7c;
const CHECKSUM_HIGH: usize = 0x82;
/// The offsets of each time's seconds and of its extension.
const ACCESSED: (usize, usize) = (0x8, 0x8c);
const CHANGED: (usize, usize) = (0xc, 0x84);
const MODIFIED: (usize, usize) = (0x10, 0x88);
const BORN: (usize, usize) = (0x90, 0x94);
/// How much of an inode table one miss reads.
const READ_AHEAD: u64 = 8;

#[derive(Clone)]
pub struct Inode {
    pub ino: u32,
    pub kind: Kind,
    pub raw: Box<[u8]>,
    /// Where the checksums of this inode and of its blocks start.
    pub seed: u32,
}

/// The block and offset of an inode.
pub fn locate(view: BlockView, ino: u32) -> Result<(u64, usize)> {
    let geometry = view.geometry;
    ensure((1..=geometry.inodes).contains(&ino), "an inode number is out of range")?;
    let table = view.volume.layout.tables[((ino - 1) / geometry.inodes_per_group) as usize];
    let byte = ((ino - 1) % geometry.inodes_per_group) as usize * geometry.inode_size;
    Ok((table + (byte / geometry.block_size) as u64, byte % geometry.block_size))
}

impl Inode {
    pub fn new(geometry: &Geometry, ino: u32, kind: Kind, generation: u32) -> Self {
        let mut raw = vec![0; geometry.inode_size].into_boxed_slice();
        raw.set_le32(0x64, generation);
        if raw.len() > OLD_SIZE {
            raw.set_le16(OLD_SIZE, EXTRA_SIZE);
        }
        Self::with(geometry, ino, kind, raw)
    }

    fn with(geometry: &Geometry, ino: u32, kind: Kind, raw: Box<[u8]>) -> Self {
        let seed = geometry.seed.map_or(0, |seed| crc32c(seed, &[&ino.to_le_bytes(), &raw[0x64..0x68]]));
        Self { ino, kind, raw, seed }
    }

    /// `ESTALE` if it is not in use.
    pub fn read(view: BlockView, ino: u32) -> Result<Self> {
        let geometry = view.geometry;
        let (block, at) = locate(view, ino)?;
        let table = view.volume.layout.tables[((ino - 1) / geometry.inodes_per_group) as usize];
        let window = block - (block - table) % READ_AHEAD;
        let buffer =
            view.unchecked_block(block, window..(window + READ_AHEAD).min(table + geometry.table_blocks()))?;
        let raw = &buffer[at..at + geometry.inode_size];
        // On the orphan list, the time of deletion is the next orphan's number.
        if raw.le16(0) == 0 || (raw.le16(0x1a) == 0 && raw.le32(0x14) > geometry.inodes) {
            return Err(Errno::ESTALE.into());
        }
        let kind =
            Kind::from_mode(raw.le16(0).into()).ok_or(Fault::Damage("an inode is of no known type"))?;
        let inode = Self::with(geometry, ino, kind, raw.into());
        ensure(inode.fields_end() <= raw.len() && inode.fields_end() % 4 == 0, "an inode overruns its size")?;
        ensure(inode.size() < (1 << 32) * geometry.block_size as u64, "an inode's size is impossible")?;
        ensure(!inode.has(INLINE) || geometry.has(Features::INLINE_DATA), "inline data without its feature")?;
        if geometry.seed.is_some() {
            buffer.check_once(at / OLD_SIZE, || {
                let (sum, wide) = (inode.checksum(), inode.holds(CHECKSUM_HIGH, 2));
                let high = !wide || raw.le16(CHECKSUM_HIGH) == (sum >> 16) as u16;
                ensure(high && raw.le16(CHECKSUM_LOW) == sum as u16, "wrong checksum in an inode")
            })?;
        }
        Ok(inode)
    }

    /// Reads an inode that the disk itself refers to, and so must be in use.
    pub fn read_named(view: BlockView, ino: u32) -> Result<Self> {
        Self::read(view, ino).map_err(|fault| match fault {
            Fault::Errno(Errno::ESTALE) => Fault::Damage("an inode that is needed is free"),
            other => other,
        })
    }

    fn checksum(&self) -> u32 {
        let raw = &self.raw;
        let head = &raw[..CHECKSUM_LOW];
        if self.holds(CHECKSUM_HIGH, 2) {
            let middle = &raw[CHECKSUM_LOW + 2..CHECKSUM_HIGH];
            crc32c(self.seed, &[head, &[0; 2], middle, &[0; 2], &raw[CHECKSUM_HIGH + 2..]])
        } else {
            crc32c(self.seed, &[head, &[0; 2], &raw[CHECKSUM_LOW + 2..]])
        }
    }

    pub fn set_checksum(&mut self, geometry: &Geometry) {
        if geometry.seed.is_some() {
            let sum = self.checksum();
            self.raw.set_le16(CHECKSUM_LOW, sum as u16);
            if self.holds(CHECKSUM_HIGH, 2) {
                self.raw.set_le16(CHECKSUM_HIGH, (sum >> 16) as u16);
            }
        }
    }

    /// Where the fields stop, and extended attributes may start.
    pub fn fields_end(&self) -> usize {
        OLD_SIZE + if self.raw.len() > OLD_SIZE { self.raw.le16(OLD_SIZE).into() } else { 0 }
    }

    fn holds(&self, at: usize, len: usize) -> bool {
        at + len <= self.fields_end()
    }

    /// Gives an inode from an old system the fields for exact times. It must hold no extended attribute.
    pub fn widen(&mut self) {
        let (end, wanted) = (self.fields_end(), OLD_SIZE + usize::from(EXTRA_SIZE));
        if self.raw.len() > OLD_SIZE && end < wanted {
            self.raw[end..].fill(0);
            self.raw.set_le16(OLD_SIZE, EXTRA_SIZE);
        }
    }

    pub fn has(&self, flag: u32) -> bool {
        self.raw.le32(0x20) & flag != 0
    }

    pub fn set_flag(&mut self, flag: u32, on: bool) {
        let flags = self.raw.le32(0x20) & !flag | if on { flag } else { 0 };
        self.raw.set_le32(0x20, flags);
    }

    /// Whether the body is the root of a block map.
    pub fn has_map(&self) -> bool {
        !self.has(INLINE)
            && match self.kind {
                Kind::File | Kind::Directory => true,
                Kind::Symlink => self.size() >= BODY.len() as u64,
                _ => false,
            }
    }

    pub fn size(&self) -> u64 {
        u64::from(self.raw.le32(4)) | u64::from(self.raw.le32(0x6c)) << 32
    }

    pub fn set_size(&mut self, size: u64) {
        self.raw.set_le32(4, size as u32);
        self.raw.set_le32(0x6c, (size >> 32) as u32);
    }

    /// It differs between the lives of one number.
    pub fn generation(&self) -> u32 {
        self.raw.le32(0x64)
    }

    pub fn links(&self) -> u16 {
        self.raw.le16(0x1a)
    }

    pub fn next_orphan(&self) -> u32 {
        self.raw.le32(0x14)
    }

    pub fn set_next_orphan(&mut self, next: u32) {
        self.raw.set_le32(0x14, next);
    }

    pub fn sectors(&self, geometry: &Geometry) -> u64 {
        let low = u64::from(self.raw.le32(0x1c));
        if !geometry.has(Features::HUGE_FILE) {
            return low;
        }
        let unit = if self.has(HUGE) { geometry.block_size as u64 / 512 } else { 1 };
        (low | u64::from(self.raw.le16(0x74)) << 32) * unit
    }

    /// Counts blocks gained, or lost if negative.
    pub fn add_blocks(&mut self, geometry: &Geometry, blocks: i64) {
        let sectors =
            self.sectors(geometry).saturating_add_signed(blocks * (geometry.block_size / 512) as i64);
        self.set_flag(HUGE, false);
        self.raw.set_le32(0x1c, sectors as u32);
        if geometry.has(Features::HUGE_FILE) {
            self.raw.set_le16(0x74, (sectors >> 32) as u16);
        }
    }

    pub fn xattr_block(&self, geometry: &Geometry) -> Option<u64> {
        let high = if geometry.has(Features::BIT64) { self.raw.le16(0x76) } else { 0 };
        Some(u64::from(self.raw.le32(0x68)) | u64::from(high) << 32).filter(|&block| block != 0)
    }

    pub fn set_xattr_block(&mut self, block: u64) {
        self.raw.set_le32(0x68, block as u32);
        self.raw.set_le16(0x76, (block >> 32) as u16);
    }

    fn time(&self, (seconds, extension): (usize, usize)) -> Timestamp {
        let field = |at| if self.holds(at, 4) { self.raw.le32(at) } else { 0 };
        Timestamp {
            seconds: i64::from(field(seconds) as i32) + (i64::from(field(extension) & 3) << 32),
            nanoseconds: (field(extension) >> 2).min(999_999_999),
        }
    }

    fn set_time(&mut self, (seconds, extension): (usize, usize), time: Timestamp) {
        let epochs = if self.holds(extension, 4) { 3 } else { 0 };
        let kept = time.seconds.clamp(i32::MIN.into(), i64::from(i32::MAX) + (epochs << 32));
        let epoch = ((kept - i64::from(kept as i32)) >> 32) as u32;
        for (at, value) in [(seconds, kept as u32), (extension, time.nanoseconds << 2 | epoch)] {
            if self.holds(at, 4) {
                self.raw.set_le32(at, value);
            }
        }
    }

    fn is_device(&self) -> bool {
        matches!(self.kind, Kind::CharDevice | Kind::BlockDevice)
    }

    fn device(&self) -> Device {
        match (self.raw.le32(BODY.start), self.raw.le32(BODY.start + 4)) {
            _ if !self.is_device() => Device::default(),
            (0, new) => Device { major: new >> 8 & 0xfff, minor: new & 0xff | new >> 12 & 0xfff00 },
            (old, _) => Device { major: old >> 8 & 0xff, minor: old & 0xff },
        }
    }

    pub fn describe(&self, geometry: &Geometry) -> StoredInode {
        let id = |low, high| u32::from(self.raw.le16(low)) | u32::from(self.raw.le16(high)) << 16;
        let will_have_extents = if self.has(INLINE) && geometry.has(Features::EXTENT) { EXTENTS } else { 0 };
        StoredInode {
            attributes: Attributes {
                kind: self.kind,
                mode: self.raw.le16(0) & 0o7777,
                uid: id(0x2, 0x78),
                gid: id(0x18, 0x7a),
                links: self.links().into(),
                size: self.size(),
                device: self.device(),
                accessed: self.time(ACCESSED),
                modified: self.time(MODIFIED),
                changed: self.time(CHANGED),
                born: self.time(BORN),
            },
            sectors: self.sectors(geometry),
            flags: FileFlags::from_bits_truncate(self.raw.le32(0x20) | will_have_extents),
            has_xattrs: self.xattr_block(geometry).is_some() || crate::xattr::inode_area(self).is_some(),
        }
    }

    pub fn set_file_flags(&mut self, flags: FileFlags) {
        self.set_flag(SETTABLE.bits(), false);
        self.set_flag((flags & SETTABLE).bits(), true);
    }

    /// Sets all but the size.
    pub fn set_attributes(&mut self, attributes: &Attributes) {
        self.raw.set_le16(0, self.kind.mode_bits() as u16 | attributes.mode & 0o7777);
        for (low, high, id) in [(0x2, 0x78, attributes.uid), (0x18, 0x7a, attributes.gid)] {
            self.raw.set_le16(low, id as u16);
            self.raw.set_le16(high, (id >> 16) as u16);
        }
        let uncounted = self.kind == Kind::Directory && attributes.links > MAX_LINKS;
        self.raw.set_le16(0x1a, if uncounted { 1 } else { attributes.links as u16 });
        self.set_time(ACCESSED, attributes.accessed);
        self.set_time(MODIFIED, attributes.modified);
        self.set_time(CHANGED, attributes.changed);
        self.set_time(BORN, attributes.born);
        if self.is_device() {
            let Device { major, minor } = attributes.device;
            let (old, new) = match major < 256 && minor < 256 {
                true => (major << 8 | minor, 0),
                false => (0, minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12),
            };
            self.raw.set_le32(BODY.start, old);
            self.raw.set_le32(BODY.start + 4, new);
        }
    }
}
