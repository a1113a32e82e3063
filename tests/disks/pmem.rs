//! Persistent memory, through QEMU's NVDIMM. `cargo xtask file-systems` runs every guest test on it.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use escrow_tests::{Disk, Run, fixtures, guest_program};
use nix::sys::signal::Signal;
use tempfile::TempDir;
use xtask::fixtures::TMPFS_OVER_VAR_TMP;

const PWRITE_WITH_O_DSYNC: &str =
    "sysopen F, q(synced), 010001; syscall(18, fileno F, $_ = q(new), 3, 0) == 3 or die";

/// A path where there is no file yet.
fn new_file() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("a pmem,1:2");
    (dir, file)
}

fn with_pmem(run: Run, file: &Path, target: &str) -> Run {
    let run = run.option("--pmem", format!("{}:{target}", file.display()));
    run.option("--pmem-size", "8M").option("--kernel-arg", "aslr=0")
}

/// The exit status, and all that it prints.
fn check(image: &Path) -> (i32, String) {
    let output = Command::new(&fixtures().escrow).args(["image", "check"]).arg(image).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_full_device_gives_enospc_and_what_was_stored_outlives_qemu() {
    let ((_dir, file), root) = (new_file(), Disk::debian());
    let script = format!(
        "set -e; cd /mnt; cp -a /etc .; tx mv /usr/bin/tar .; truncate -s 1T sparse
        for i in $(seq 40); do dd if=/dev/zero of=big bs=1M count=4 conv=notrunc status=none; done
        cat /dev/zero 2>&1 >filler | grep -q 'No space left'
        tx cp /bin/bash etc/issue 2>&1 | grep -q 'No space left'
        tx sh -c 'chmod -R g+w etc && chmod -R g-w etc && rm filler'
        echo old >synced; sync; perl -e '{PWRITE_WITH_O_DSYNC}'
        echo ready; sleep 600"
    );
    let running = with_pmem(root.run(), &file, "/mnt").start_shell(&script);
    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    assert_eq!(check(&file).0, 0);

    let script = "cd /mnt; diff -r --no-dereference /etc etc && ./tar --version >/dev/null && cat synced && stat -c '%s %b' sparse && ls";
    let output = with_pmem(root.run(), &file, "/mnt").shell(script);
    assert_eq!(output.succeeds(), "new\n1099511627776 0\nbig\netc\nsparse\nsynced\ntar\n");
    assert_eq!(check(root.path()).0, 0);
}

#[test]
fn only_a_file_that_holds_nothing_is_formatted() {
    let ((_dir, file), root) = (new_file(), Disk::debian());
    let ext = Disk::empty("-t ext4", "8M");
    let late_byte = [vec![0; 2 << 20], vec![1]].concat();
    for contents in [b"notes".to_vec(), fs::read(ext.path()).unwrap(), late_byte] {
        fs::write(&file, &contents).unwrap();
        with_pmem(root.run(), &file, "/mnt")
            .command(["true"])
            .complains(125, "not a persistent-memory file system");
        assert!(fs::read(&file).unwrap() == contents);
    }
    assert_eq!(check(&file).0, 125);

    fs::write(&file, vec![0; 2 << 20]).unwrap();
    with_pmem(root.run(), &file, "/mnt").command(["touch", "/mnt/file"]).succeeds();
    assert!(check(&file).1.contains("sound, with 2 inodes"));
    let settle = Command::new(&fixtures().escrow).args(["image", "settle"]).arg(&file).output().unwrap();
    assert!(String::from_utf8_lossy(&settle.stderr).contains("no commit is in doubt"));
    // The root's word in the inode table.
    fs::File::options().write(true).open(&file).unwrap().write_all_at(&[0xff], 4096 + 8).unwrap();
    let damage = "damaged file system: inode 1: wrong checksum in the inode table";
    assert_eq!(check(&file), (1, format!("{}: {damage}\n", file.display())));
    with_pmem(root.run(), &file, "/mnt").command(["true"]).complains(125, damage);
}

#[test]
fn a_short_set_of_the_guest_tests_passes_on_pmem_and_on_tmpfs() {
    let (_dir, file) = new_file();
    let run = with_pmem(Run::snapshot(), &file, "/var/tmp");
    let run =
        ["linux", "transactions", "tocttou"].iter().fold(run, |run, name| run.program(&guest_program(name)));
    let tests = "linux files::; transactions aborts:: mappings::; tocttou 50 access-open";
    let script = format!("set -e; PATH=/run/programs:$PATH; {tests}; {TMPFS_OVER_VAR_TMP}; {tests}");
    assert!(run.shell(&script).succeeds().lines().filter(|&line| line == "ok").count() > 10);
    assert!(!file.exists(), "a snapshot has left a file");
}
