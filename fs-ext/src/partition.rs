//! Finding the file system on a device: all of it, or one partition of an MBR or a GPT.
//!
//! Of several ext partitions, the one typed as the Linux root is taken, or else the largest.

use alloc::vec::Vec;

use escrow_fs_api::{BlockDevice, SECTOR_SIZE};

use crate::disk::{Disk, Region};
use crate::error::{MountError, Result};
use crate::format::bytes::Fields;
use crate::format::superblock::Superblock;

const SECTOR: u64 = SECTOR_SIZE as u64;
/// 4f68bce3-e8cd-4db1-96e7-fbcaf984b709, the type of an x86-64 root, as a GPT stores it.
const LINUX_ROOT: [u8; 16] =
    [0xe3, 0xbc, 0x68, 0x4f, 0xcd, 0xe8, 0xb1, 0x4d, 0x96, 0xe7, 0xfb, 0xca, 0xf9, 0x84, 0xb7, 0x09];
const MOST_PARTITIONS: u64 = 256;

struct Partition {
    first: u64,
    sectors: u64,
    is_root: bool,
}

pub fn locate(device: &dyn BlockDevice) -> core::result::Result<(Disk<'_>, Superblock), MountError> {
    let whole = Disk { device, volume: Region { start: 0, size: device.size() } };
    // A table of partitions can hold the superblock's magic number by chance, or one left from before.
    let bare = Superblock::probe(whole)?.map(|superblock| (whole, superblock));
    let partitions = partitions(whole)?;
    let mut found = Vec::new();
    for &Partition { first, sectors, is_root } in partitions.iter().filter(|partition| partition.first > 0) {
        let start = first.saturating_mul(SECTOR);
        let size = sectors.saturating_mul(SECTOR).min(device.size().saturating_sub(start));
        let disk = Disk { device, volume: Region { start, size } };
        found.extend(Superblock::probe(disk)?.map(|superblock| ((is_root, sectors), (disk, superblock))));
    }
    let best = found.into_iter().rev().max_by_key(|&(rank, _)| rank).map(|(_, best)| best);
    best.or(bare).ok_or(if partitions.is_empty() { MountError::NotExt } else { MountError::NoExtPartition })
}

/// `None` past the end.
fn sector(disk: Disk, number: u64) -> Result<Option<alloc::boxed::Box<[u8]>>> {
    (number < disk.volume.size / SECTOR).then(|| disk.read_bytes(number * SECTOR, SECTOR_SIZE)).transpose()
}

/// The types and partitions of a master or extended boot record, whose starts are still relative.
fn boot_record(disk: Disk, number: u64) -> Result<Vec<(u8, Partition)>> {
    let Some(record) = sector(disk, number)?.filter(|record| record.le16(510) == 0xaa55) else {
        return Ok(Vec::new());
    };
    let entries = record[446..510].chunks_exact(16).filter(|entry| entry[4] != 0 && entry[0] & 0x7f == 0);
    let partition = |entry: &[u8]| Partition {
        first: entry.le32(8).into(),
        sectors: entry.le32(12).into(),
        is_root: false,
    };
    Ok(entries.map(|entry| (entry[4], partition(entry))).collect())
}

fn partitions(disk: Disk) -> Result<Vec<Partition>> {
    const PROTECTIVE: u8 = 0xee;
    let is_extended = |kind| matches!(kind, 0x05 | 0x0f | 0x85);
    let mut partitions = Vec::new();
    for (kind, primary) in boot_record(disk, 0)? {
        if kind == PROTECTIVE {
            return gpt(disk);
        }
        if !is_extended(kind) {
            partitions.push(primary);
            continue;
        }
        let mut next = Some(primary.first);
        for _ in 0..MOST_PARTITIONS {
            let Some(record) = next.take() else { break };
            for (kind, logical) in boot_record(disk, record)? {
                match is_extended(kind) {
                    true => next = Some(primary.first + logical.first),
                    false => partitions.push(Partition { first: record + logical.first, ..logical }),
                }
            }
        }
    }
    Ok(partitions)
}

fn gpt(disk: Disk) -> Result<Vec<Partition>> {
    let mut partitions = Vec::new();
    let Some(header) = sector(disk, 1)?.filter(|header| header.starts_with(b"EFI PART")) else {
        return Ok(partitions);
    };
    let (table, count, size) =
        (header.le64(72), u64::from(header.le32(80)).min(MOST_PARTITIONS), header.le32(84) as usize);
    if !matches!(size, 128 | 256 | 512) {
        return Ok(partitions);
    }
    let sectors = (table..disk.volume.size / SECTOR).take((count as usize * size).div_ceil(SECTOR_SIZE));
    let sectors = disk.read_each(sectors.map(|number| number * SECTOR), SECTOR_SIZE)?;
    for entry in
        sectors.iter().flat_map(|sector| sector.chunks_exact(size)).filter(|entry| entry[..16] != [0; 16])
    {
        let (first, last) = (entry.le64(32), entry.le64(40));
        let sectors = last.saturating_add(1).saturating_sub(first);
        partitions.push(Partition { first, sectors, is_root: entry[..16] == LINUX_ROOT });
    }
    Ok(partitions)
}
