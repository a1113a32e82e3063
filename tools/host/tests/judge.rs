//! The judge must see every kind of difference, since the whole-system tests rest on it.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use escrow_host::inode_scan::InodeScan;
use escrow_host::program::{Checked, DEBUGFS, MKE2FS};
use escrow_host::tree::Tree;
use escrow_host::{fsck, sparse};
use tempfile::TempDir;

const FORMATS: [&[&str]; 3] =
    [&["-t", "ext4", "-b", "4096"], &["-t", "ext2"], &["-t", "ext4", "-O", "inline_data"]];
const MARKER: &[u8] = b"the end of the big file";

fn image(format: &[&str]) -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let (tree, image) = (dir.path().join("tree"), dir.path().join("disk.img"));
    fs::create_dir_all(tree.join("sub")).unwrap();
    let big: Vec<u8> = (0..100_000).map(|i| (i % 251) as u8).chain(MARKER.iter().copied()).collect();
    fs::write(tree.join("sub/big"), big).unwrap();
    fs::write(tree.join("small"), "hello").unwrap();
    fs::write(tree.join(std::ffi::OsStr::from_bytes(b"odd\nname\xff")), "").unwrap();
    symlink("one", tree.join("link")).unwrap();
    MKE2FS
        .command()
        .unwrap()
        .arg("-q")
        .args(format)
        .arg("-d")
        .args([&tree, &image])
        .arg("8M")
        .read()
        .unwrap();
    (dir, image)
}

fn edit(image: &Path, request: &str) {
    DEBUGFS.command().unwrap().args(["-w", "-R", request]).arg(image).read().unwrap();
}

#[test]
fn each_change_of_an_inode_shows_under_its_path() {
    for format in FORMATS {
        let (dir, image) = image(format);
        let before = Tree::read(&image).unwrap();
        assert!(before.get(std::ffi::OsStr::from_bytes(b"/odd\nname\xff")).is_some());
        for (request, expected) in [
            ("sif /small atime 20200101", &[][..]),
            ("sif /small mode 0100600", &["M /small"]),
            ("sif /small uid 5", &["M /small"]),
            ("sif /small size 4", &["M /small"]),
            ("sif /small mtime 20200101", &["M /small"]),
            ("ea_set /small user.a b", &["M /small"]),
            ("sif /link block[0] 0x6f7774", &["M /link"]),
            ("unlink /sub/big", &["D /sub/big"]),
            ("ln /small /sub/new", &["A /sub/new"]),
        ] {
            let copy = dir.path().join("copy.img");
            sparse::copy(&image, &copy).unwrap();
            edit(&copy, request);
            assert_eq!(before.changes(&Tree::read(&copy).unwrap()), expected, "{request} on {format:?}");
        }
    }
}

#[test]
fn one_changed_byte_of_data_shows_in_a_second_survey() {
    for format in FORMATS {
        let (_dir, image) = image(format);
        let scan = InodeScan::new(&image).unwrap();
        let at = fs::read(&image).unwrap().windows(MARKER.len()).position(|w| w == MARKER).unwrap() as u64;
        File::options().write(true).open(&image).unwrap().write_all_at(b"T", at).unwrap();
        let again = scan.again(&image, std::slice::from_ref(&(at..at + 1))).unwrap();
        assert_eq!(scan.tree().changes(&again.tree()), ["M /sub/big"]);
    }
}

#[test]
fn a_leaked_block_and_a_wrong_count_are_damage() {
    for request in ["setb 2000", "ssv free_inodes_count 5"] {
        let (_dir, image) = image(FORMATS[0]);
        assert_eq!(fsck::check(&image).unwrap(), None);
        edit(&image, request);
        assert!(fsck::check(&image).unwrap().is_some(), "{request}");
    }
}
