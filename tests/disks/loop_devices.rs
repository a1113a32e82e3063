//! Debian's own tools on block devices and loop devices.

use escrow_tests::{Disk, Run, fixtures};

fn with_tools() -> Run {
    Run::new("run", &fixtures().systemd("bookworm").unwrap()).flag("--snapshot")
}

#[test]
fn a_disk_is_partitioned_formatted_checked_and_mounted() {
    let (disk, script) = (
        Disk::empty("-t ext4", "32M"),
        "umount /mnt && wipefs -qa /dev/vdb && addpart /dev/vdb 1 2048 32768
        mkfs.ext4 -q -L made /dev/vdb1 && mount /dev/vdb1 /mnt && echo kept >/mnt/file
        dd if=/dev/zero of=/dev/vdb seek=2050 count=1 2>&1 | grep -o 'resource busy'
        dd if=/dev/zero of=/dev/vdb count=1 status=none
        ! mkfs.ext4 -qF /dev/vdb1 2>/dev/null && umount /mnt && e2fsck -fn /dev/vdb1 >/dev/null 2>&1
        blkid -o value -s LABEL /dev/vdb1; debugfs -R 'cat file' /dev/vdb1 2>/dev/null",
    );
    let shown = with_tools().option("--disk", disk.at("/mnt")).shell(&format!("set -e; {script}")).succeeds();
    assert_eq!(shown, "resource busy\nmade\nkept\n");
}

#[test]
fn an_image_larger_than_memory_is_mounted_filled_and_changed_in_transactions() {
    let script = "set -e; cd /srv; fallocate -l 200M image; mkfs.ext4 -q image; mount -o loop image /mnt
        for part in 1 2 3; do seq -f %0999.0f $part 1000 >seed; for copy in $(seq 25); do cat seed; done >/mnt/$part; done
        sums=$(md5sum /mnt/[123])
        tx sh -c 'echo inner >/mnt/file; echo outer >file'
        ! tx sh -c 'rm /mnt/1; false' 2>/dev/null
        umount /mnt; e2fsck -fn image >/dev/null 2>&1; ! losetup /dev/loop0 2>/dev/null
        mount -o loop,ro image /mnt; test \"$(md5sum /mnt/[123])\" = \"$sums\"; cat /mnt/file file";
    assert_eq!(with_tools().option("--memory", "64M").shell(script).succeeds(), "inner\nouter\n");
}
