//! Formats of file systems, and of the images around them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use escrow_tests::{Disk, Run};

const JOURNALED: [&str; 10] = [
    "-t ext3",
    "-t ext4 -b 1024",
    "-t ext4 -b 2048",
    "-t ext4 -b 4096",
    "-t ext4 -I 128",
    "-t ext4 -O ^metadata_csum,^64bit",
    "-t ext4 -O metadata_csum_seed,orphan_file",
    "-t ext4 -O meta_bg,^resize_inode",
    "-t ext4 -O fast_commit",
    "-t ext4 -O inline_data",
];
const WORK: &str = "cp -a /etc/apt /bin/ls . && echo small >small && mv apt moved";

/// Runs `script` in each disk, all in one boot.
fn in_each(disks: &[Disk], script: &str) -> escrow_tests::Output {
    let mount =
        |run: Run, (index, disk): (usize, &Disk)| run.option("--disk", disk.at(&format!("/run/disk{index}")));
    let root = Disk::debian();
    let run = disks.iter().enumerate().fold(root.run(), mount);
    run.shell(&format!("for disk in /run/disk*; do cd $disk; {script} || exit; done"))
}

#[test]
fn transactions_commit_and_roll_back_on_every_format() {
    let bare = JOURNALED.iter().map(|options| Disk::empty(options, "32M"));
    let ext4 = || Disk::empty("-t ext4", "32M");
    let disks: Vec<_> = bare.chain([ext4().into_qcow2(), ext4().into_partition()]).collect();
    let before: Vec<_> = disks.iter().map(|disk| disk.unpacked().state()).collect();

    let rolled_back = in_each(&disks, &format!("! tx sh -c '{WORK} && echo done && false'"));
    assert_eq!(rolled_back.succeeds(), "done\n".repeat(disks.len()));
    disks.iter().zip(&before).for_each(|(disk, before)| disk.unpacked().assert_state(before));

    in_each(&disks, &format!("tx sh -c '{WORK}'")).succeeds();
    for disk in disks.iter().map(Disk::unpacked) {
        disk.assert_clean();
        assert_eq!(disk.debugfs("cat /small"), "small\n");
    }
    in_each(&disks, "cmp /bin/ls ls && diff -r /etc/apt moved").succeeds();
}

#[test]
fn with_no_journal_a_durable_transaction_is_refused_and_plain_writes_work() {
    let disks = [Disk::empty("-t ext2", "16M"), Disk::empty("-t ext4 -O ^has_journal", "16M")];
    let output = in_each(&disks, "! tx touch durable && touch plain && ls");
    assert_eq!(output.succeeds(), "lost+found\nplain\n".repeat(2));
    for disk in disks {
        disk.run().command(["tx", "tx", "--version"]).complains(125, "tune2fs -j");
        disk.assert_clean();
    }
}

#[test]
fn a_qcow2_image_that_names_another_file_or_holds_no_ext_is_refused() {
    let disk = Disk::empty("-t ext4", "16M").into_qcow2();
    File::options().write(true).open(disk.path()).unwrap().write_all_at(&512u64.to_be_bytes(), 8).unwrap();
    disk.run().command(["true"]).complains(125, "depends on another file");

    let disk = Disk::empty("-t ext4 -O encrypt", "16M").into_qcow2();
    disk.run().command(["true"]).complains(125, "encrypt");
}

#[test]
fn a_partition_is_a_device_that_cannot_be_mounted_along_with_its_disk() {
    let disk = Disk::empty("-t ext4", "32M").into_partition();
    let script = r#"mount() { perl -e 'syscall(165, @ARGV, 0, 0) and print "$!\n"' "$@" ext4; }
        stat -c '%n %Hr:%Lr' /dev/vdb*; mkdir /run/again; mount /dev/vdb1 /run/again
        echo kept >/run/disk/file; perl -e 'syscall 166, @ARGV, 0' /run/disk
        mount /dev/vdb1 /run/again; cat /run/again/file"#;
    let output = Run::snapshot().option("--disk", disk.at("/run/disk")).shell(script);
    assert_eq!(output.succeeds(), "/dev/vdb 254:16\n/dev/vdb1 254:17\nDevice or resource busy\nkept\n");
}
