//! What is on the device. Numbers are little-endian.
//!
//! | Pages | Hold |
//! |---|---|
//! | 0 | The superblock, the journal, the clean-unmount word and the prepare record, each in a cache line of its own |
//! | From 1 | The inode table: for each inode a word with the first page of its log, or zero |
//! | The rest | Logs, file data, extended attributes and long link targets |
//!
//! Whatever changes in place is one *word*: 32 bits of value under 32 bits of checksum, stored at one instant.

pub mod entry;
pub mod external;

use core::ops::Range;

use crc::{CRC_32_ISCSI, Crc};
use escrow_fs_api::{Attributes, CACHE_LINE, Device, DiskId, Ino, Kind, PersistentMemory, Timestamp};
use escrow_sync::PAGE_SIZE;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use self::entry::Entry;
use crate::error::{MountError, Result, ensure};

pub const VERSION: u32 = 1;
pub const MAGIC: [u8; 8] = *b"ESCROWPM";
pub const SMALLEST_DEVICE: u64 = 1 << 20;
pub const PAGE: u64 = PAGE_SIZE as u64;
pub const LINE: u64 = CACHE_LINE as u64;
pub const ROOT: Ino = 1;

pub const JOURNAL: u64 = LINE;
/// After a clean unmount, a word that counts the marked entries. Zero otherwise.
pub const CLEAN_UNMOUNT: u64 = 2 * LINE;
pub const PREPARE_RECORD: u64 = 3 * LINE;

/// The value of the first word of a committed entry.
pub const MARK: u32 = u32::MAX;
/// The value of the first word of a log's last page. In any other it is the next page.
pub const LAST_PAGE: u32 = u32::MAX;
/// The journal of a new file system: transaction 0 has committed.
const NEW_JOURNAL: u32 = 1 << 30;

static CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

/// It covers the place too, so that nothing sound passes where it does not belong.
pub fn checksum(offset: u64, bytes: &[u8]) -> u32 {
    let mut digest = CRC32C.digest();
    digest.update(&offset.to_le_bytes());
    digest.update(bytes);
    digest.finalize()
}

/// The word for `value` at `offset`. Zero stands for itself.
pub fn word(offset: u64, value: u32) -> u64 {
    if value == 0 { 0 } else { u64::from(checksum(offset, &value.to_le_bytes())) << 32 | u64::from(value) }
}

/// The inverse of [`word`].
pub fn value(offset: u64, stored: [u8; 8], damage: &'static str) -> Result<u32> {
    let stored = u64::from_le_bytes(stored);
    ensure(word(offset, stored as u32) == stored, damage).map(|()| stored as u32)
}

pub fn clean_unmount_value(entries: u64) -> u32 {
    entries as u32 | 1 << 31
}

pub fn offset_of(page: u32) -> u64 {
    u64::from(page) * PAGE
}

/// Where the table has the first page of an inode's log.
pub fn head_of(ino: Ino) -> u64 {
    PAGE + 8 * ino
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Superblock {
    magic: [u8; 8],
    version: U32,
    pages: U32,
    /// The length of the table. There is no inode 0.
    inodes: U32,
    id: DiskId,
    checksum: U32,
}

impl Superblock {
    fn right_checksum(&self) -> u32 {
        checksum(0, &self.as_bytes()[..size_of::<Self>() - 4])
    }
}

#[derive(Clone, Copy)]
pub struct Geometry {
    pub pages: u32,
    pub inodes: u32,
    pub id: DiskId,
}

impl Geometry {
    pub fn read(device: &dyn PersistentMemory) -> Result<Self> {
        let (mut stored, has) = (Superblock::new_zeroed(), device.size());
        if has >= size_of::<Superblock>() as u64 {
            device.read(0, stored.as_mut_bytes());
        }
        if stored.magic != MAGIC {
            return Err(MountError::NotPmem);
        }
        if stored.version != VERSION {
            return Err(MountError::Version(stored.version.get()));
        }
        ensure(stored.checksum == stored.right_checksum(), "wrong checksum in the superblock")?;
        let geometry = Self { pages: stored.pages.get(), inodes: stored.inodes.get(), id: stored.id };
        let needs = offset_of(geometry.pages);
        ensure(
            needs >= SMALLEST_DEVICE && (2..=geometry.pages).contains(&geometry.inodes),
            "impossible sizes",
        )?;
        if needs > has { Err(MountError::Truncated { needs, has }) } else { Ok(geometry) }
    }

    /// The pages after the table.
    pub fn heap(&self) -> Range<u32> {
        head_of(self.inodes.into()).div_ceil(PAGE) as u32..self.pages
    }
}

/// Makes a file system with an empty root, over whatever the device holds. The superblock goes last.
pub fn format(device: &dyn PersistentMemory, id: DiskId, now: Timestamp) -> Result<()> {
    let pages = u32::try_from(device.size() / PAGE).ok().filter(|&pages| offset_of(pages) >= SMALLEST_DEVICE);
    let pages = pages.ok_or(MountError::Size(device.size()))?;
    let geometry = Geometry { pages, inodes: pages, id };
    let first = geometry.heap().start;
    let (log, put_word) = (offset_of(first), |offset, value| device.write_word(offset, word(offset, value)));
    (0..=first).for_each(|page| device.write(offset_of(page), &[0; PAGE_SIZE]));
    let root = Entry::Attributes(Attributes {
        kind: Kind::Directory,
        mode: 0o755,
        uid: 0,
        gid: 0,
        links: 2,
        size: 0,
        device: Device::default(),
        accessed: now,
        modified: now,
        changed: now,
        born: now,
    });
    device.write(log + LINE, root.encode(log + LINE, MARK).bytes());
    put_word(log, LAST_PAGE);
    put_word(head_of(ROOT), first);
    put_word(JOURNAL, NEW_JOURNAL);
    put_word(CLEAN_UNMOUNT, clean_unmount_value(1));
    device.flush(0..log + PAGE);
    device.fence();

    let (version, pages, inodes) = (VERSION.into(), pages.into(), geometry.inodes.into());
    let mut superblock = Superblock { magic: MAGIC, version, pages, inodes, id, checksum: U32::ZERO };
    superblock.checksum = superblock.right_checksum().into();
    device.write(0, superblock.as_bytes());
    device.flush(0..LINE);
    device.fence();
    Ok(())
}
