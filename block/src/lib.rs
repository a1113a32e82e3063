//! Partitions of a disk, each a block device of its own. No request leaves its partition.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod formats;
mod table;

use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::{Deref, Range};

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Result, SECTOR_SIZE, Transfer};

pub use self::formats::other_format;

/// No more than this are read from a table.
pub const MAX_PARTITIONS: usize = 256;

/// `D` points to the whole disk.
pub struct Partition<D> {
    disk: D,
    number: u32,
    bytes: Range<u64>,
    is_linux_root: bool,
}

/// The partitions of an MBR or a GPT, in the order of their numbers. One that leaves the disk is cut short, and so
/// may be empty.
pub fn partitions<D: Deref<Target: BlockDevice> + Clone>(disk: &D) -> Result<Vec<Partition<D>>> {
    let offset = |sector: u64| sector.saturating_mul(SECTOR_SIZE as u64).min(disk.size());
    let partition = |entry: table::Entry| Partition {
        disk: disk.clone(),
        number: entry.number,
        bytes: offset(entry.first)..offset(entry.first.saturating_add(entry.sectors)),
        is_linux_root: entry.is_linux_root,
    };
    // One that starts with the table is the whole disk under another name.
    Ok(table::read(&**disk)?.into_iter().filter(|entry| entry.first > 0).map(partition).collect())
}

/// What stands for a whole disk that is mounted. Of the partitions that `is_wanted` accepts, it is the one typed as the
/// Linux root, or else the largest.
pub fn main_partition<'a, D: 'a>(
    partitions: impl IntoIterator<Item = &'a Partition<D>>,
    is_wanted: impl Fn(&Partition<D>) -> Result<bool>,
) -> Result<Option<&'a Partition<D>>> {
    let mut ranked: Vec<_> = partitions.into_iter().collect();
    ranked.sort_by_key(|it| Reverse((it.is_linux_root, it.bytes.end - it.bytes.start)));
    ranked.into_iter().find_map(|it| is_wanted(it).map(|yes| yes.then_some(it)).transpose()).transpose()
}

impl<D> Partition<D> {
    /// One that is in no table.
    pub fn new(disk: D, number: u32, bytes: Range<u64>) -> Self {
        Self { disk, number, bytes, is_linux_root: false }
    }

    pub fn disk(&self) -> &D {
        &self.disk
    }

    /// As on Linux: from 1 by its place in the table, and from 5 for the logical partitions of an MBR.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Where it is on the disk.
    pub fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    fn remap(&self, transfers: &[Transfer]) -> Result<Vec<Transfer>> {
        let remap = |transfer: &Transfer| {
            let disk_offset = self.bytes.start.saturating_add(transfer.disk_offset);
            let fits = disk_offset.saturating_add(transfer.range.len() as u64) <= self.bytes.end;
            fits.then(|| Transfer { disk_offset, ..transfer.clone() }).ok_or(Errno::EIO)
        };
        transfers.iter().map(remap).collect()
    }
}

impl<D: Deref<Target: BlockDevice> + Send + Sync> BlockDevice for Partition<D> {
    fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn is_read_only(&self) -> bool {
        self.disk.is_read_only()
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.disk.read(&self.remap(transfers)?)
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.disk.write(&self.remap(transfers)?)
    }

    fn flush(&self) -> Result<()> {
        self.disk.flush()
    }
}
