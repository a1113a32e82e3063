//! Transactions that outgrow the disk, the memory or the journal. `cargo xtask scale` goes much further.

use escrow_tests::{Disk, Output};

fn on_second_disk(disk: &Disk, memory: &str, script: &str) -> Output {
    let root = Disk::debian();
    root.run()
        .option("--disk", disk.at("/mnt"))
        .option("--memory", memory)
        .shell(&format!("cd /mnt; {script}"))
}

#[test]
fn an_install_that_fills_the_disk_gets_enospc_and_leaves_no_trace() {
    let disk = Disk::debian();
    let spare = disk.state().free.blocks - (2 << 20) / 4096;
    disk.debugfs("write /dev/null /filler");
    disk.debugfs(&format!("fallocate /filler 0 {spare}"));
    disk.debugfs(&format!("set_inode_field /filler size {}", (spare + 1) * 4096));
    let before = disk.state();
    let output = disk.run().shell("tx dpkg -i /run/share/openssh-client.deb");
    assert!(output.status != Some(0) && output.stderr.contains("No space left on device"), "{output}");
    disk.assert_state(&before);
}

#[test]
fn running_out_of_inodes_fails_the_call_and_never_the_commit() {
    let disk = Disk::empty("-t ext4 -N 64", "16M");
    let before = disk.state();
    let refused = on_second_disk(&disk, "1G", "tx touch {1..200}");
    assert!(refused.exits(1).is_empty() && refused.stderr.contains("No space left on device"), "{refused}");
    disk.assert_state(&before);

    on_second_disk(&disk, "1G", "tx bash -c '! touch {1..200}'").succeeds();
    assert_eq!(disk.state().free.inodes, 0);
}

#[test]
fn running_out_of_blocks_fails_the_call_and_never_the_commit() {
    let disk = Disk::empty("-t ext4", "16M");
    let size =
        on_second_disk(&disk, "1G", "tx sh -c '! cat /dev/zero >filler && stat -c %s filler'").succeeds();
    let size: u64 = size.trim().parse().unwrap();
    assert!(size > 8 << 20 && disk.state().tree.get("/filler").unwrap().size == size, "{size}");
}

#[test]
fn a_transaction_larger_than_memory_and_the_journal_rolls_back_and_commits() {
    let disk = Disk::empty("-t ext4 -b 4096 -J size=4", "512M");
    let before = disk.state();
    let work = "dd if=/dev/zero of=data bs=1M count=160 status=none && seq 2000 | xargs touch";
    on_second_disk(&disk, "128M", &format!("tx sh -c '{work} && exit 7'")).exits(7);
    disk.assert_state(&before);

    on_second_disk(&disk, "128M", &format!("tx sh -c '{work}'")).succeeds();
    let after = disk.state();
    assert_eq!(
        (after.tree.get("/data").unwrap().size, before.free.inodes - after.free.inodes),
        (160 << 20, 2001)
    );
}
