//! `fsync` stores its own file system, and others only as far as a transaction ties them to it.

use escrow_tests::{Disk, Run};
use nix::sys::signal::Signal;

const FSYNC_ON_THE_SECOND: &str = "echo kept >/mnt/synced && sync /mnt/synced /mnt";

/// Cuts the power as soon as `script` has returned, and lists which of `paths` the next boot finds.
fn survivors(script: &str, paths: &str) -> String {
    let (root, second) = (Disk::debian(), Disk::empty("-t ext4", "32M"));
    let run = || -> Run { root.run().option("--disk", second.at("/mnt")) };
    let running = run().start_shell(&format!("{script} && echo ready; sleep 600"));
    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    let found = run().shell(&format!("echo $(grep -sl kept {paths})")).succeeds();
    root.assert_clean();
    second.assert_clean();
    found.trim().into()
}

#[test]
fn fsync_leaves_another_disks_dirty_data_in_memory() {
    let script = format!("echo kept >/srv/dirty && {FSYNC_ON_THE_SECOND}");
    // The periodic write-back may fall just before the cut, though not every time.
    let was_left = (0..4).any(|_| {
        let found = survivors(&script, "/srv/dirty /mnt/synced");
        assert!(found.ends_with("/mnt/synced"), "what fsync stored is lost");
        found == "/mnt/synced"
    });
    assert!(was_left, "fsync on one disk stored another");
}

#[test]
fn control_sync_stores_every_disk() {
    let script = "echo kept >/srv/dirty && echo kept >/mnt/synced && sync";
    assert_eq!(survivors(script, "/srv/dirty /mnt/synced"), "/srv/dirty /mnt/synced");
}

#[test]
fn fsync_of_one_half_of_a_transaction_stores_the_half_on_the_other_disk() {
    let script = "tx --no-sync sh -c 'echo kept >/srv/half; echo kept >/mnt/half' && sync /mnt/half /mnt";
    assert_eq!(survivors(script, "/srv/half /mnt/half"), "/srv/half /mnt/half");
}

#[test]
fn fsync_of_another_file_leaves_a_transaction_on_both_disks_or_on_neither() {
    let script =
        format!("tx --no-sync sh -c 'echo kept >/srv/half; echo kept >/mnt/half' && {FSYNC_ON_THE_SECOND}");
    let found = survivors(&script, "/srv/half /mnt/half /mnt/synced");
    assert!(["/srv/half /mnt/half /mnt/synced", "/mnt/synced"].contains(&&*found), "{found}");
}
