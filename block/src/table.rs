//! Partition tables: an MBR with its chain of extended boot records, or a GPT. Any bytes at all may be there.

use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Result, SECTOR_SIZE, Transfer};
use escrow_sync::{PAGE_SIZE, Page};

use crate::MAX_PARTITIONS;

const MBR_PROTECTIVE: u8 = 0xee;
const MBR_EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL: u32 = 5;
/// 4f68bce3-e8cd-4db1-96e7-fbcaf984b709, the type of an x86-64 root, as a GPT stores it.
const GPT_LINUX_ROOT: [u8; 16] =
    [0xe3, 0xbc, 0x68, 0x4f, 0xcd, 0xe8, 0xb1, 0x4d, 0x96, 0xe7, 0xfb, 0xca, 0xf9, 0x84, 0xb7, 0x09];

pub struct Entry {
    pub number: u32,
    pub first: u64,
    pub sectors: u64,
    pub is_linux_root: bool,
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Those of the sectors that are on the disk.
pub fn read_sectors(disk: &(impl BlockDevice + ?Sized), first: u64, count: usize) -> Result<Vec<u8>> {
    let count = (disk.size() / SECTOR_SIZE as u64).saturating_sub(first).min(count as u64) as usize;
    let mut bytes = vec![0; count * SECTOR_SIZE];
    for (index, part) in (0..).zip(bytes.chunks_mut(PAGE_SIZE)) {
        let disk_offset = first * SECTOR_SIZE as u64 + index * PAGE_SIZE as u64;
        let page = Page::unfilled().map_err(|_| Errno::ENOMEM)?;
        disk.read(&[Transfer { disk_offset, page: page.clone(), range: 0..part.len() }])?;
        page.read(0, part);
    }
    Ok(bytes)
}

/// The types and entries of a master or extended boot record, whose starts are still relative.
fn boot_record(disk: &(impl BlockDevice + ?Sized), sector: u64) -> Result<Vec<(u8, Entry)>> {
    let record = read_sectors(disk, sector, 1)?;
    let slots = if record.ends_with(&[0x55, 0xaa]) { &record[446..510] } else { &[] };
    let used = (1..).zip(slots.chunks_exact(16)).filter(|(_, slot)| slot[4] != 0 && slot[0] & 0x7f == 0);
    let entry = |(number, slot): (u32, &[u8])| {
        let (first, sectors) = (little_endian(&slot[8..12]), little_endian(&slot[12..16]));
        (slot[4], Entry { number, first, sectors, is_linux_root: false })
    };
    Ok(used.map(entry).collect())
}

pub fn read(disk: &(impl BlockDevice + ?Sized)) -> Result<Vec<Entry>> {
    let primary = boot_record(disk, 0)?;
    if primary.iter().any(|(kind, _)| *kind == MBR_PROTECTIVE) {
        return gpt(disk);
    }
    let (mut entries, mut logical, mut visited) = (Vec::new(), Vec::new(), vec![0]);
    for (kind, entry) in primary {
        if !MBR_EXTENDED.contains(&kind) {
            entries.push(entry);
            continue;
        }
        let mut next = Some(entry.first);
        while let Some(record) =
            next.take().filter(|at| !visited.contains(at) && visited.len() <= MAX_PARTITIONS)
        {
            visited.push(record);
            for (kind, inner) in boot_record(disk, record)? {
                if MBR_EXTENDED.contains(&kind) {
                    next = Some(entry.first + inner.first);
                } else {
                    let number = FIRST_LOGICAL + logical.len() as u32;
                    logical.push(Entry { number, first: record + inner.first, ..inner });
                }
            }
        }
    }
    Ok(entries.into_iter().chain(logical).take(MAX_PARTITIONS).collect())
}

fn gpt(disk: &(impl BlockDevice + ?Sized)) -> Result<Vec<Entry>> {
    let header = read_sectors(disk, 1, 1)?;
    if !header.starts_with(b"EFI PART") {
        return Ok(Vec::new());
    }
    let [first, count, size] = [72..80, 80..84, 84..88].map(|field| little_endian(&header[field]));
    let (count, size @ (128 | 256 | 512)) = ((count as usize).min(MAX_PARTITIONS), size as usize) else {
        return Ok(Vec::new());
    };
    let table = read_sectors(disk, first, (count * size).div_ceil(SECTOR_SIZE))?;
    let used = (1..).zip(table.chunks_exact(size).take(count)).filter(|(_, slot)| slot[..16] != [0; 16]);
    let entry = |(number, slot): (u32, &[u8])| {
        let (first, last) = (little_endian(&slot[32..40]), little_endian(&slot[40..48]));
        let sectors = last.saturating_add(1).saturating_sub(first);
        Entry { number, first, sectors, is_linux_root: slot[..16] == GPT_LINUX_ROOT }
    };
    Ok(used.map(entry).collect())
}
