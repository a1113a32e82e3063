//! Disks that are refused, or mounted read-only, by name and untouched.

use escrow_abi::Errno;
use escrow_fs_api::{FileSystem, Kind};
use escrow_fs_ext::Ext;

use crate::support::*;

#[test]
fn what_is_no_ext_image_is_refused() {
    for size in [0, 512, 1536, 1 << 20] {
        let mut image = Image::blank(size);
        assert_eq!(refusal(&image), "not an ext2, ext3 or ext4 image");
        image.write(0, &random::bytes(&mut seeded(size), size as usize));
        assert_eq!(refusal(&image), "not an ext2, ext3 or ext4 image");
    }
}

#[test]
fn a_truncated_image_is_refused_with_both_sizes() {
    let mut image = mke2fs(DEFAULT, "16M");
    image.size = 1 << 20;
    assert!(refusal(&image).contains("takes 16777216 bytes, and only 1048576"));
}

#[test]
fn an_incompatible_feature_is_refused_by_name() {
    for feature in ["encrypt", "casefold", "mmp", "ea_inode", "journal_dev"] {
        let image = mke2fs(&format!("-b 4096 -O {feature}"), "16M");
        assert_eq!(refusal(&image), format!("unsupported file-system feature: {feature}"));
    }
    let mut image = mke2fs(DEFAULT, "16M");
    image.debugfs("feature FEATURE_I30 compression");
    assert!(refusal(&image).ends_with(": compression, incompatible bit 0x40000000"));
}

#[test]
fn large_blocks_an_external_journal_and_an_unknown_journal_feature_are_refused_by_name() {
    assert!(refusal(&mke2fs("-t ext4 -b 8192", "32M")).ends_with("blocks of 8192 bytes"));
    let (mut external, mut unknown) = (mke2fs(DEFAULT, "16M"), mke2fs(UNCHECKED, "8M"));
    external.debugfs("ssv journal_inum 0");
    assert!(refusal(&external).ends_with("an external journal"));
    unknown.write(unknown.offset_of("<8>", 0) + 0x28, &0x100u32.to_be_bytes());
    assert!(refusal(&unknown).ends_with("journal bit 0x100"));
}

#[test]
fn a_feature_that_is_only_readable_mounts_read_only() {
    let source = Source::new(&mut seeded(10));
    let mut unknown = source.pack(DEFAULT, "16M");
    unknown.debugfs("feature FEATURE_R30");
    let pack = |name| (name, source.pack(&format!("{DEFAULT} -O {name}"), "64M"));
    let known = ["quota", "bigalloc", "verity", "project"].map(pack);
    for (name, image) in known.into_iter().chain([("read-only bit 0x40000000", unknown)]) {
        let disk = Disk::new(&image);
        let ext = Ext::mount(disk.clone(), false).unwrap();
        assert!(ext.is_read_only() && ext.read_only_features().unwrap().contains(name), "{name}");
        source.assert_is(&read_tree(&ext).unwrap());
        assert_eq!(ext.reserve_ino(ROOT, Kind::File), Err(Errno::EROFS));
        assert_eq!((ext.unmount(), disk.event_count()), (Ok(()), 0));
    }
}

#[test]
fn a_damaged_superblock_descriptor_or_journal_is_refused() {
    let sound = mke2fs(DEFAULT, "16M");
    for (offset, what) in [
        (1024 + 0x78, "checksum in the superblock"),
        (4096 + 0x10, "checksum in a group descriptor"),
        (sound.offset_of("<8>", 0), "the journal has no superblock"),
        (sound.offset_of_inode("/") + 2, "checksum in an inode"),
    ] {
        let mut image = sound.clone();
        image.flip(offset);
        let refusal = refusal(&image);
        assert!(refusal.contains(what) && refusal.ends_with("run e2fsck"), "{refusal}");
    }
}

#[test]
fn a_mount_that_commits_nothing_writes_nothing() {
    let session = Session::new(&Source::new(&mut seeded(11)).pack(DEFAULT, "16M"));
    assert_eq!((session.fs.unmount(), session.disk.event_count()), (Ok(()), 0));
}
