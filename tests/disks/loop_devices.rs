//! Debian's own tools on block devices and loop devices.

use escrow_tests::{Disk, Run, fixtures};

fn with_tools() -> Run {
    Run::new("run", &fixtures().systemd("bookworm").unwrap()).flag("--snapshot")
}

/// Any command that fails ends it.
fn output_of(run: Run, script: &str) -> String {
    run.shell(&[r#"set -e; fails() { ! "$@" >/dev/null 2>&1; }"#, script].join("\n")).succeeds()
}

#[test]
fn a_disk_is_partitioned_formatted_checked_and_mounted() {
    let script = "umount /mnt; wipefs -qa /dev/vdb; addpart /dev/vdb 1 2048 32768
        mkfs.ext4 -q -L made /dev/vdb1; mount /dev/vdb1 /mnt; echo kept >/mnt/file
        dd if=/dev/zero of=/dev/vdb seek=2050 count=1 2>&1 | grep -o 'resource busy'
        dd if=/dev/zero of=/dev/vdb count=1 status=none
        fails mkfs.ext4 -qF /dev/vdb1; umount /mnt; e2fsck -fn /dev/vdb1 >/dev/null 2>&1
        blkid -o value -s LABEL /dev/vdb1; debugfs -R 'cat file' /dev/vdb1 2>/dev/null";
    let disk = Disk::empty("-t ext4", "32M");
    assert_eq!(
        output_of(with_tools().option("--disk", disk.at("/mnt")), script),
        "resource busy\nmade\nkept\n"
    );
}

#[test]
fn an_image_larger_than_memory_is_mounted_filled_and_changed_in_transactions() {
    let script = "cd /srv; fallocate -l 200M image; mkfs.ext4 -q image; mount -o loop image /mnt
        seq -f %0999.0f 999 >seed; data() { cat $(yes seed | head -70); }; data >/mnt/large
        tx sh -c 'echo inner >/mnt/file; echo outer >file'
        fails tx sh -c 'rm /mnt/large; false'
        umount /mnt; e2fsck -fn image >/dev/null 2>&1; fails losetup /dev/loop0
        mount -o loop,ro image /mnt; data | cmp - /mnt/large; cat /mnt/file file";
    assert_eq!(output_of(with_tools().option("--memory", "64M"), script), "inner\nouter\n");
}

#[test]
fn a_read_only_mount_writes_nothing_and_only_a_clean_one_can_turn_writable() {
    let script = "cd /srv; fallocate -l 9M image; mkfs.ext4 -q image; device=$(losetup -f --show image)
        mount $device /mnt; echo kept >/mnt/file; sync; cp image crashed; umount /mnt
        for file in image crashed; do
            losetup -d $device; losetup $device $file; cp $file before
            mount -r $device /mnt; cat /mnt/file; fails touch /mnt/new; sync; cmp $file before
            mount -o remount,rw /mnt 2>/dev/null && touch /mnt/new 2>/dev/null && echo $file is writable
            umount /mnt
        done";
    assert_eq!(output_of(with_tools(), script), "kept\nimage is writable\nkept\n");
}
