//! File systems inside MBR and GPT partitions.

use escrow_fs_api::Kind;
use escrow_fs_ext::inspect;

use crate::support::*;

const MIB: u64 = 1 << 20;
const LINUX: u8 = 0x83;
const GPT_DATA: u128 = 0xe47d_47d8_693d_798e_4772_8483_0fc6_3daf;
const GPT_ROOT: u128 = 0x09b7_84f9_cafb_e796_4db1_e8cd_4f68_bce3;

/// Entries are a type, a start and a size, in MiB.
fn boot_record(disk: &mut Image, at: u64, entries: &[(u8, u64, u64)]) {
    for (slot, &(kind, start, size)) in (0..).zip(entries) {
        let sectors = |mebibytes: u64| ((mebibytes * MIB / 512) as u32).to_le_bytes();
        disk.write(
            at * MIB + 446 + 16 * slot,
            &[[0; 4], [kind, 0, 0, 0], sectors(start), sectors(size)].concat(),
        );
    }
    disk.write(at * MIB + 510, &[0x55, 0xaa]);
}

fn gpt(disk: &mut Image, entries: &[(u128, u64, u64)]) {
    boot_record(disk, 0, &[(0xee, 0, 32)]);
    disk.write(512, b"EFI PART");
    disk.write(512 + 72, &[2, 0, 128, 128].map(u32::to_le_bytes).concat());
    for (slot, &(kind, start, size)) in (0..).zip(entries) {
        disk.write(1024 + 128 * slot, &kind.to_le_bytes());
        let sectors = [start * MIB / 512, (start + size) * MIB / 512 - 1];
        disk.write(1024 + 128 * slot + 32, &sectors.map(u64::to_le_bytes).concat());
    }
}

/// A file system of 4 MiB at 1 MiB, and one of 8 MiB at 12 MiB.
fn two_file_systems() -> Image {
    let mut disk = Image::blank(32 * MIB);
    disk.copy_in(MIB, &mke2fs(CRAMPED, "4M"));
    disk.copy_in(12 * MIB, &mke2fs(CRAMPED, "8M"));
    disk
}

#[track_caller]
fn assert_uses_only(disk: &Image, start: u64, size: u64) {
    let mut session = Session::new(disk);
    session.create(ROOT, "directory", Kind::Directory);
    session.create_file(ROOT, "file", &random::bytes(&mut seeded(12), 100_000));
    session.commit();
    for event in session.disk.events() {
        let Event::Write(offset, bytes) = event else { continue };
        assert!(offset >= start * MIB && offset + bytes.len() as u64 <= (start + size) * MIB);
    }
    let (crashed, mut partition) = (session.disk.image(), Image::blank(size * MIB));
    assert_shows(&mount(&crashed), &session.tree);
    partition.write(0, &crashed.read(start * MIB, (size * MIB) as usize));
    assert!(recovered(&partition).unwrap().0 == session.tree);
}

#[test]
fn the_largest_ext_partition_of_an_mbr_is_used() {
    let mut disk = two_file_systems();
    boot_record(&mut disk, 0, &[(LINUX, 1, 4), (LINUX, 12, 8), (0x82, 20, 12)]);
    assert_uses_only(&disk, 12, 8);
}

#[test]
fn a_logical_partition_is_found_even_if_the_chain_loops() {
    let mut disk = two_file_systems();
    boot_record(&mut disk, 0, &[(0x05, 6, 26)]);
    boot_record(&mut disk, 6, &[(0x82, 1, 2), (0x05, 5, 9)]);
    boot_record(&mut disk, 11, &[(LINUX, 1, 8), (0x05, 5, 9)]);
    assert_uses_only(&disk, 12, 8);
}

#[test]
fn in_a_gpt_the_linux_root_comes_before_a_larger_partition() {
    let mut disk = two_file_systems();
    gpt(&mut disk, &[(GPT_DATA, 1, 4), (GPT_DATA, 12, 8)]);
    assert_uses_only(&disk, 12, 8);
    gpt(&mut disk, &[(GPT_ROOT, 1, 4), (GPT_DATA, 12, 8)]);
    assert_uses_only(&disk, 1, 4);
}

#[test]
fn a_table_with_no_ext_partition_or_too_short_a_one_is_refused() {
    let mut disk = two_file_systems();
    boot_record(&mut disk, 0, &[(LINUX, 20, 12), (LINUX, 1000, 12)]);
    assert_eq!(refusal(&disk), "none of the partitions holds ext2, ext3 or ext4");
    boot_record(&mut disk, 0, &[(LINUX, 12, 7)]);
    assert!(refusal(&disk).starts_with("truncated image"));
}

#[test]
fn a_damaged_table_is_refused_or_read_within_the_disk() {
    let (mut rng, mut with_mbr) = (seeded(40), two_file_systems());
    let mut with_gpt = with_mbr.clone();
    boot_record(&mut with_mbr, 0, &[(LINUX, 1, 4), (0x05, 11, 20)]);
    boot_record(&mut with_mbr, 11, &[(LINUX, 1, 8)]);
    gpt(&mut with_gpt, &[(GPT_DATA, 1, 4), (GPT_ROOT, 12, 8)]);
    let fields = [446..478, 512 + 72..512 + 88, 1024 + 32..1024 + 48, 11 * MIB + 446..11 * MIB + 478];
    let accepts = |_: &usize| {
        let mut disk = if rng.bool() { with_mbr.clone() } else { with_gpt.clone() };
        for _ in 0..rng.u8(1..8) {
            let (field, byte) = (rng.choice(&fields).unwrap().clone(), rng.u8(..));
            let byte = rng.choice([0, 0x05, 0xff, byte]).unwrap();
            disk.write(rng.u64(field), &vec![byte; 1 << rng.u8(..4)]);
        }
        inspect(&*Disk::new(&disk)).is_ok()
    };
    let accepted = (0..rounds(500)).filter(accepts).count();
    assert!((1..rounds(500)).contains(&accepted));
}
