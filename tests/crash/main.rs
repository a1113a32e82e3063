//! Short power-off trials, and the controls that show that a trial can fail.

use escrow_host::fsck;
use escrow_tests::{Disk, INSTALL_SSH, Output};
use nix::sys::signal::Signal;

const SEED: &str = "1";
const COPY_AND_REMOVE: &str = "cp -r /usr/share/perl5 /srv && rm -r /etc/apt";

#[derive(Debug)]
struct Tally {
    before: u32,
    after: u32,
    torn: u32,
    damaged: u32,
}

#[track_caller]
fn tally(output: &Output, status: i32) -> Tally {
    let line = output.exits(status);
    let numbers: Vec<u32> = line.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    let [cuts, before, after, torn, damaged, ref passed @ ..] = numbers[..] else { panic!("{output}") };
    let rest: String = passed.iter().map(|passed| format!(", {passed} passed the check")).collect();
    assert_eq!(
        line,
        format!("{cuts} cuts: {before} before, {after} after, {torn} torn, {damaged} damaged{rest}\n")
    );
    assert_eq!(cuts, numbers[1..].iter().sum());
    Tally { before, after, torn, damaged }
}

/// Both outcomes must occur, or the cuts have missed the commit.
#[track_caller]
fn assert_atomic(output: &Output) {
    let tally = tally(output, 0);
    assert!(tally.before > 0 && tally.after > 0 && tally.torn + tally.damaged == 0, "{output}");
}

#[test]
fn an_install_is_whole_or_absent_after_any_cut() {
    let disk = Disk::debian();
    let before = disk.state();
    assert_atomic(&disk.crash_test(12).option("--seed", SEED).shell(&format!("tx {INSTALL_SSH}")));
    disk.assert_state(&before);
}

#[test]
fn an_install_is_whole_or_absent_after_qemu_is_killed() {
    let output = Disk::debian().crash_test(6).flag("--kill").shell(&format!("tx {INSTALL_SSH}"));
    assert!(tally(&output, 0).before > 0, "{output}");
}

#[test]
fn control_without_tx_an_install_tears_but_the_disk_stays_sound() {
    for mode in [&[][..], &["--kill"]] {
        let disk = Disk::debian();
        let trial =
            mode.iter().fold(disk.crash_test(4).option("--seed", SEED), |trial, flag| trial.flag(flag));
        let output = trial.shell(INSTALL_SSH);
        let tally = tally(&output, 1);
        assert!(tally.torn > 0 && tally.damaged == 0, "{output}");

        let [kept] = &disk.kept_images()[..] else { panic!("expected one kept image\n{output}") };
        assert_eq!(fsck::replay_journal(kept).unwrap(), None);
    }
}

#[test]
fn control_without_the_flush_before_the_commit_block_a_transaction_tears() {
    let disk = Disk::debian();
    let trial = disk.crash_test(48).option("--seed", SEED).option("--kernel-arg", "omit_commit_flush=1");
    let tally = tally(&trial.command(["tx", "sh", "-c", COPY_AND_REMOVE]), 1);
    assert!(tally.torn + tally.damaged > 0, "{tally:?}");
}

#[test]
fn a_transaction_over_two_disks_is_on_both_or_on_neither() {
    let (root, other) = (Disk::debian(), Disk::empty("-t ext4", "32M"));
    let trial = root.crash_test(12).option("--seed", SEED).option("--disk", other.at("/mnt"));
    assert_atomic(&trial.shell("tx mv /etc/apt /mnt"));
}

#[test]
fn an_fsync_on_one_disk_does_not_tear_a_transaction_over_two() {
    let (root, other) = (Disk::debian(), Disk::empty("-t ext4", "32M"));
    let trial = root.crash_test(12).option("--seed", SEED).option("--disk", other.at("/mnt"));
    assert_atomic(&trial.shell("tx --no-sync mv /etc/apt /mnt && sync /mnt/apt"));
}

#[test]
fn a_transaction_over_ext4_and_pmem_is_on_both_or_on_neither_after_qemu_is_killed() {
    let (root, dir) = (Disk::debian(), tempfile::tempdir().unwrap());
    let trial = || root.crash_test(4).option("--pmem", format!("{}/pmem:/mnt", dir.path().display()));
    trial().command(["true"]).complains(125, "--pmem needs --kill");
    let output = trial().flag("--kill").shell("tx mv /etc/apt /mnt");
    assert!(tally(&output, 0).before > 0, "{output}");
}

/// Whether the file that `write` makes is on the disk if QEMU dies as soon as `write` has returned.
fn survives_a_kill(write: &str) -> bool {
    let disk = Disk::debian();
    let running = disk.run().start_shell(&format!("{write} && echo ready; sleep 600"));
    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    assert_eq!(fsck::replay_journal(disk.path()).unwrap(), None);
    disk.assert_clean();
    disk.debugfs("cat /srv/file") == "kept\n"
}

#[test]
fn a_durable_commit_or_an_fsync_that_has_returned_is_not_lost() {
    assert!(survives_a_kill("tx sh -c 'echo kept >/srv/file'"));
    assert!(survives_a_kill("echo kept >/srv/file && sync /srv/file /srv"));
}

#[test]
fn control_a_write_that_nobody_waited_for_is_lost() {
    assert!(!survives_a_kill("echo kept >/srv/file"));
}

#[test]
fn a_commit_without_sync_is_whole_or_absent() {
    let disk = Disk::debian();
    let trial = disk.crash_test(12).option("--seed", SEED);
    assert_atomic(&trial.command(["tx", "--no-sync", "sh", "-c", COPY_AND_REMOVE]));
}

#[test]
fn outside_a_transaction_write_then_rename_never_leaves_an_empty_file() {
    let disk = Disk::debian();
    let check = "grep -q Debian /etc/issue || cmp /bin/ls /etc/issue";
    let trial = disk.crash_test(12).option("--seed", SEED).option("--check", check);
    trial.shell("cp /bin/ls /etc/new && mv /etc/new /etc/issue && sync /etc").succeeds();
}

#[test]
fn qcow2_and_partitioned_disks_can_be_tried() {
    let (root, other) = (Disk::debian().into_qcow2(), Disk::empty("-t ext4", "32M").into_partition());
    let trial = root.crash_test(6).option("--seed", SEED).option("--disk", other.at("/mnt"));
    let output = trial.shell("tx touch /mnt/file");
    assert_atomic(&output);
}

#[test]
fn control_without_tx_a_cut_falls_between_two_disks() {
    let (root, other) = (Disk::debian(), Disk::empty("-t ext4", "32M"));
    let trial = root.crash_test(12).option("--seed", SEED).option("--disk", other.at("/mnt"));
    let output = trial.shell("mkdir /srv/first && sync && mkdir /mnt/second");
    assert_eq!(tally(&output, 1).damaged, 0, "{output}");
    assert!(output.stderr.contains("one disk is as before, and another as after"), "{output}");
}

#[test]
fn a_check_decides_about_trees_in_between() {
    let disk = Disk::debian();
    let trial = |check| {
        let trial = disk.crash_test(12).option("--seed", SEED).option("--check", check);
        trial.shell("mkdir /srv/first && sync && mkdir /srv/second")
    };
    assert!(trial("test -e /srv/first").succeeds().ends_with(" passed the check\n"));
    assert!(tally(&trial("test -e /srv/second"), 1).torn > 0);
}
