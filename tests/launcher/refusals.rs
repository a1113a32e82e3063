//! Bad input gets one line that names the cause, and the disk is untouched.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use escrow_host::program::{Checked, QEMU, qemu_option};
use escrow_tests::{Disk, Output, Run};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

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
fn a_disk_in_use_by_another_qemu_but_not_one_that_is_only_locked_whole_as_on_nfs() {
    let disk = Disk::debian();
    let lock = |start, len| {
        let file = File::open(disk.path()).unwrap();
        let range =
            libc::flock { l_type: libc::F_RDLCK as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
        fcntl(&file, FcntlArg::F_OFD_SETLK(&range)).unwrap();
        file
    };
    let whole = lock(0, 0);
    disk.run().command(["true"]).succeeds();
    drop(whole);

    let running = disk.run().start_shell("echo ready; cat");
    let mut qemu = QEMU.command().unwrap();
    qemu.args(["-nodefaults", "-S", "-display", "none", "-qmp", "stdio", "-drive"]);
    let output =
        qemu.arg(qemu_option("if=virtio,driver=raw,file.filename=", disk.path())).stdin(quit()).read();
    assert!(output.unwrap_err().to_string().contains("lock"));
    running.finish().succeeds();

    let _as_qemu_writes = lock(100, 2);
    assert_refused(disk.path(), 125, "in use by another program", |run| run.command(["true"]));
}

/// Input for QEMU's monitor that ends it.
fn quit() -> std::io::PipeReader {
    let (orders, mut writer) = std::io::pipe().unwrap();
    writer.write_all(br#"{"execute": "qmp_capabilities"} {"execute": "quit"}"#).unwrap();
    orders
}

#[test]
fn a_root_of_btrfs_beside_a_boot_of_ext4() {
    let (boot, mut root) = (fs::read(small_disk().path()).unwrap(), vec![0; 20 << 20]);
    let with_empty_partition = Disk::partitioned(&[boot.clone(), root.clone()]);
    with_empty_partition.run().command(["tx", "--version"]).succeeds();
    root[0x10040..][..8].copy_from_slice(b"_BHRfS_M");
    let disk = Disk::partitioned(&[boot, root]);
    assert_refused(disk.path(), 125, "number 2, holds btrfs", |run| run.command(["true"]));
}

#[test]
fn a_missing_qemu() {
    let without_qemu = |run: Run| {
        run.start(["true"], |launcher| {
            _ = launcher.envs(["PATH", "XDG_CACHE_HOME"].map(|name| (name, "/nonexistent")))
        })
        .finish()
    };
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
