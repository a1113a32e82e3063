//! `escrow image create`. The Debian image that the other tests boot is its work too.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use escrow_host::fsck;
use escrow_host::program::{APT_CONFIG, APT_GET, Checked, TAR};
use escrow_host::tree::Tree;
use escrow_tests::{Disk, Output, fixtures};

fn create(dir: &Path, arguments: &str) -> Result<String, String> {
    let mut escrow = Command::new(&fixtures().escrow);
    escrow
        .current_dir(dir)
        .args(["image", "create"])
        .args(arguments.split(' '))
        .read()
        .map_err(|e| e.to_string())
}

fn folder_with_a_tree() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir_all(dir.path().join("tree/sub")).unwrap();
    fs::write(dir.path().join("tree/sub/file"), vec![7; 3 << 20]).unwrap();
    dir
}

#[test]
fn a_folder_and_its_archive_make_the_same_files_with_the_archives_owners() {
    let dir = folder_with_a_tree();
    let mut tar = TAR.command().unwrap();
    tar.current_dir(&dir)
        .args(["--owner=12", "--group=34", "-czf", "tree.tgz", "-C", "tree", "sub"])
        .run()
        .unwrap();
    let file_in = |image: &str, source: &str| {
        create(dir.path(), &format!("{image} --from {source} --size 16M")).unwrap();
        let image = dir.path().join(image);
        assert_eq!((image.metadata().unwrap().len(), fsck::check(&image).unwrap()), (16 << 20, None));
        Tree::read(&image).unwrap().get("/sub/file").unwrap().clone()
    };
    let (from_folder, from_archive) = (file_in("a.img", "tree"), file_in("b.img", "tree.tgz"));
    assert_eq!((from_folder.size, from_folder.content), (3 << 20, from_archive.content));
    assert!(from_archive.attributes.contains(" 12 34 "), "{from_archive:?}");
}

#[test]
fn it_never_overwrites_and_a_failure_leaves_no_file() {
    let dir = folder_with_a_tree();
    fs::write(dir.path().join("precious"), "kept").unwrap();
    for (arguments, cause) in [
        ("precious --from tree", "precious already exists"),
        ("new.img --from missing", "cannot open missing"),
        ("new.img --from precious", "tar"),
        ("new.img --from tree --size 2M", "mke2fs"),
    ] {
        let error = create(dir.path(), arguments).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(fs::read_to_string(dir.path().join("precious")).unwrap(), "kept");
    assert_eq!(dir.path().read_dir().unwrap().count(), 2);
}

fn check(disk: &Disk) -> Output {
    Command::new(&fixtures().escrow).args(["image", "check"]).arg(disk.path()).output().unwrap().into()
}

#[test]
fn a_feature_that_e2fsck_does_not_know_is_no_damage() {
    let disk = Disk::empty("-t ext4", "16M");
    disk.debugfs("feature FEATURE_C25");
    check(&disk).complains(125, "e2fsck is too old");
}

#[test]
fn of_two_ext_partitions_the_one_that_boots_is_judged() {
    let partition = |size, is_damaged| {
        let disk = Disk::empty("-t ext4", size);
        if is_damaged {
            disk.debugfs("set_inode_field lost+found links_count 9");
        }
        fs::read(disk.path()).unwrap()
    };
    check(&Disk::partitioned(&[partition("8M", false), partition("16M", true)])).exits(1);
    let disk = Disk::partitioned(&[partition("8M", true), partition("16M", false)]);
    check(&disk).succeeds();
    disk.crash_test(1).command(["tx", "--version"]).succeeds();
}

#[test]
fn a_bootstrap_that_fails_names_what_the_host_lacks() {
    let dir = tempfile::tempdir().unwrap();
    symlink("/bin/false", dir.path().join("mmdebstrap")).unwrap();
    for program in [APT_GET, APT_CONFIG] {
        symlink("/bin/true", dir.path().join(program.name)).unwrap();
    }
    let mut escrow = Command::new(&fixtures().escrow);
    escrow
        .current_dir(&dir)
        .env("PATH", dir.path())
        .args(["image", "create", "new.img", "--suite", "nonesuch"]);
    let error = escrow.read().unwrap_err().to_string();
    assert!(
        error.contains("no key for a suite named nonesuch") && error.contains("apt-get install gpg"),
        "{error}"
    );
}
