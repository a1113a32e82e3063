//! Bad input gets one line that names the cause, and the disk is untouched.

use std::fs::{self, File};
use std::path::Path;
use std::time::SystemTime;

use escrow_tests::{Disk, Output, Run};

/// Any write at all would move the file's time.
#[track_caller]
fn assert_refused(image: &Path, status: i32, cause: &str, run: impl FnOnce(Run) -> Output) {
    File::open(image).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    run(Run::new("run", image)).complains(status, cause);
    assert_eq!(image.metadata().unwrap().modified().unwrap(), SystemTime::UNIX_EPOCH, "the disk was written");
}

fn small_disk() -> Disk {
    Disk::empty("-t ext4", "16M")
}

#[test]
fn a_missing_disk() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("missing.img");
    Run::new("run", &image)
        .command(["true"])
        .complains(125, "missing.img: cannot open the disk: No such file");
    assert!(!image.exists());
}

#[test]
fn a_file_that_is_no_ext_image() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for len in [0, 100, 1 << 20] {
        fs::write(&file, vec![b'x'; len]).unwrap();
        assert_refused(file.path(), 125, "ext2, ext3 or ext4", |run| run.command(["true"]));
    }
}

#[test]
fn an_unknown_feature() {
    let disk = small_disk();
    disk.debugfs("feature encrypt");
    assert_refused(disk.path(), 125, "encrypt", |run| run.command(["true"]));
}

#[test]
fn a_disk_in_use_by_another_run() {
    let disk = Disk::debian();
    let first = disk.run().start_shell("echo ready; cat");
    assert_refused(disk.path(), 125, "in use by another run", |run| run.command(["true"]));
    assert_refused(disk.path(), 125, "in use by another run", |run| run.flag("--snapshot").command(["true"]));
    first.finish().succeeds();
    disk.run().command(["true"]).succeeds();
}

#[test]
fn a_missing_qemu() {
    let without_qemu =
        |run: Run| run.start(["true"], |launcher| _ = launcher.env("PATH", "/nonexistent")).finish();
    assert_refused(small_disk().path(), 125, "qemu-system-x86_64 is not installed", without_qemu);
}

#[test]
fn a_missing_command() {
    let disk = Disk::debian();
    assert_refused(disk.path(), 127, "nonesuch: command not found", |run| run.command(["nonesuch"]));
    assert_refused(disk.path(), 126, "/etc/passwd: Permission denied", |run| run.command(["/etc/passwd"]));
}

#[test]
fn bad_options() {
    let (disk, other) = (small_disk(), small_disk());
    for (option, value, cause) in [
        ("--share", "/nonexistent", "cannot share /nonexistent"),
        ("--disk", other.path().to_str().unwrap(), "needs a mount point"),
        ("--disk", &other.at("/run/share"), "would mount at /run/share"),
        ("--qemu-arg", "-nonsense", "-nonsense"),
        ("--kernel", "/etc/passwd", "not an x86-64 ELF file"),
    ] {
        assert_refused(disk.path(), 125, cause, |run| run.option(option, value).command(["true"]));
    }
    Run::snapshot().option("--user", "nonesuch").command(["true"]).complains(125, "no user named nonesuch");
}
