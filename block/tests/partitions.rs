//! MBR and GPT partitions of a disk in memory.

use std::sync::Mutex;

use escrow_abi::Errno;
use escrow_block::{MAX_PARTITIONS, main_partition, partitions};
use escrow_fs_api::{BlockDevice, Result, Transfer};
use escrow_sync::Page;

const SECTOR: u64 = 512;
const SECTORS: u64 = 1000;
const LINUX: u8 = 0x83;
const EXTENDED: u8 = 0x05;
const GPT_DATA: u128 = 0xe47d_47d8_693d_798e_4772_8483_0fc6_3daf;
const GPT_ROOT: u128 = 0x09b7_84f9_cafb_e796_4db1_e8cd_4f68_bce3;

/// A transfer that leaves it panics.
struct Disk(Mutex<Vec<u8>>);

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        SECTORS * SECTOR
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        for Transfer { disk_offset, page, range } in transfers {
            page.write(range.start, &self.0.lock().unwrap()[*disk_offset as usize..][..range.len()]);
        }
        Ok(())
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        for Transfer { disk_offset, page, range } in transfers {
            page.read(range.start, &mut self.0.lock().unwrap()[*disk_offset as usize..][..range.len()]);
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        Err(Errno::EIO)
    }
}

impl Disk {
    fn blank() -> Self {
        Self(Mutex::new(vec![0; (SECTORS * SECTOR) as usize]))
    }

    fn put(&self, offset: u64, bytes: &[u8]) {
        self.0.lock().unwrap()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Entries are a type, a first sector and a count of sectors.
    fn with_boot_record(self, sector: u64, entries: &[(u8, u32, u32)]) -> Self {
        for (slot, &(kind, first, count)) in (0..).zip(entries) {
            let entry = [0, kind.into(), first, count].map(u32::to_le_bytes);
            self.put(sector * SECTOR + 446 + 16 * slot, entry.as_flattened());
        }
        self.put(sector * SECTOR + 510, &[0x55, 0xaa]);
        self
    }

    fn with_gpt(entries: &[(u128, u64, u64)]) -> Self {
        let disk = Self::blank().with_boot_record(0, &[(0xee, 1, SECTORS as u32 - 1)]);
        disk.put(SECTOR, b"EFI PART");
        disk.put(SECTOR + 72, [2, 0, 128, 128].map(u32::to_le_bytes).as_flattened());
        for (slot, &(kind, first, count)) in (2 * SECTOR..).step_by(128).zip(entries) {
            disk.put(slot, &kind.to_le_bytes());
            disk.put(slot + 32, [first, first + count - 1].map(u64::to_le_bytes).as_flattened());
        }
        disk
    }

    /// Each partition's number, first sector and count of sectors.
    fn table(&self) -> Vec<(u32, u64, u64)> {
        let found = partitions(&self).unwrap();
        found.iter().map(|it| (it.number(), it.bytes().start / SECTOR, it.size() / SECTOR)).collect()
    }

    fn main_partition_among(&self, wanted: &[u32]) -> Option<u32> {
        let found = partitions(&self).unwrap();
        main_partition(&found, |it| Ok(wanted.contains(&it.number()))).unwrap().map(|it| it.number())
    }
}

fn sector_of(byte: u8, sector: u64) -> Transfer {
    let page = Page::zeroed().unwrap();
    page.write(1024, &[byte; SECTOR as usize]);
    Transfer { disk_offset: sector * SECTOR, page, range: 1024..1024 + SECTOR as usize }
}

#[test]
fn partitions_are_numbered_as_on_linux_even_if_the_chain_loops() {
    assert_eq!(Disk::blank().table(), []);
    let mbr = Disk::blank()
        .with_boot_record(0, &[(LINUX, 1, 40), (EXTENDED, 60, 260), (0, 0, 0), (LINUX, 500, 100)])
        .with_boot_record(60, &[(0x82, 10, 20), (EXTENDED, 50, 90)])
        .with_boot_record(110, &[(LINUX, 10, 80), (EXTENDED, 50, 90)]);
    assert_eq!(mbr.table(), [(1, 1, 40), (4, 500, 100), (5, 70, 20), (6, 120, 80)]);
    let gpt = Disk::with_gpt(&[(GPT_DATA, 40, 10), (0, 50, 10), (GPT_ROOT, 100, 5)]);
    assert_eq!(gpt.table(), [(1, 40, 10), (3, 100, 5)]);
}

#[test]
fn the_main_partition_is_the_linux_root_or_else_the_first_of_the_largest() {
    let disk =
        Disk::with_gpt(&[(GPT_DATA, 40, 20), (GPT_DATA, 60, 30), (GPT_ROOT, 90, 5), (GPT_DATA, 95, 30)]);
    assert_eq!(disk.main_partition_among(&[1, 2, 3, 4]), Some(3));
    assert_eq!(disk.main_partition_among(&[1, 2, 4]), Some(2));
    assert_eq!(disk.main_partition_among(&[]), None);
    // A partition that cannot be read is not passed over for another.
    let is_wanted =
        |it: &escrow_block::Partition<_>| if it.number() == 3 { Err(Errno::EIO) } else { Ok(true) };
    assert_eq!(main_partition(&partitions(&&disk).unwrap(), is_wanted).err(), Some(Errno::EIO));
}

#[test]
fn requests_are_moved_into_the_partition_and_cannot_leave_it() {
    let disk = Disk::blank().with_boot_record(0, &[(LINUX, 63, 10)]);
    let (partition, mut expected) = (partitions(&&disk).unwrap().remove(0), disk.0.lock().unwrap().clone());
    partition.write(&[sector_of(7, 9)]).unwrap();
    assert_eq!(partition.write(&[sector_of(8, 0), sector_of(8, 10)]), Err(Errno::EIO));
    assert_eq!(partition.read(&[sector_of(0, u64::MAX / SECTOR)]), Err(Errno::EIO));
    expected[72 * SECTOR as usize..][..SECTOR as usize].fill(7);
    assert!(*disk.0.lock().unwrap() == expected);

    let (read, mut bytes) = ([sector_of(0, 9)], [0; SECTOR as usize]);
    partition.read(&read).unwrap();
    read[0].page.read(1024, &mut bytes);
    assert_eq!((bytes, partition.flush()), ([7; SECTOR as usize], disk.flush()));
}

#[test]
fn a_partition_ends_with_the_disk() {
    let disk = Disk::blank().with_boot_record(0, &[(LINUX, 990, 50), (LINUX, u32::MAX, u32::MAX)]);
    assert_eq!(disk.table(), [(1, 990, 10), (2, SECTORS, 0)]);
}

#[test]
fn a_long_chain_is_cut_off() {
    let link = |disk: Disk, at: u32| disk.with_boot_record(at.into(), &[(LINUX, 1, 1), (EXTENDED, at, 1)]);
    let disk = (1..900).fold(Disk::blank().with_boot_record(0, &[(EXTENDED, 1, 900)]), link);
    assert_eq!(disk.table().len(), MAX_PARTITIONS);
}

#[test]
fn a_damaged_table_is_read_within_the_disk() {
    const SEED: u64 = 40;
    println!("seed {SEED}");
    let mut rng = fastrand::Rng::with_seed(SEED);
    let fields =
        [446..478, SECTOR + 72..SECTOR + 88, 1024 + 32..1024 + 48, 110 * SECTOR + 446..110 * SECTOR + 478];
    let mut counts = std::collections::BTreeSet::new();
    for _ in 0..2000 {
        let disk = match rng.bool() {
            true => Disk::with_gpt(&[(GPT_DATA, 40, 40), (GPT_ROOT, 120, 80)]),
            false => Disk::blank()
                .with_boot_record(0, &[(LINUX, 1, 40), (EXTENDED, 110, 200)])
                .with_boot_record(110, &[(LINUX, 10, 80)]),
        };
        for _ in 0..rng.u8(1..8) {
            let (field, byte) = (rng.choice(&fields).unwrap().clone(), rng.u8(..));
            let byte = rng.choice([0, EXTENDED, 0xff, byte]).unwrap();
            disk.put(rng.u64(field), &vec![byte; 1 << rng.u8(..4)]);
        }
        let table = disk.table();
        assert!(table.iter().all(|&(_, first, count)| first > 0 && first + count <= SECTORS), "{table:?}");
        counts.insert(table.len());
    }
    assert!(counts.is_superset(&[0, 1, 2].into()));
}
