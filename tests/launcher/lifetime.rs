//! How a run ends.

use std::fs;
use std::time::Duration;

use escrow_tests::{Disk, Run};
use nix::sys::signal::Signal;

#[test]
fn a_time_out_exits_124_and_closes_the_disk() {
    let disk = Disk::debian();
    disk.run().time_limit(8).shell("echo kept >/srv/file; sleep 600").complains(124, "timed out");
    disk.assert_clean();
    assert_eq!(disk.debugfs("cat /srv/file"), "kept\n");
}

#[test]
fn a_signal_reaches_the_command() {
    let running = Run::snapshot().start_shell("trap 'exit 9' TERM; echo ready; sleep 600 & wait");
    running.signal(Signal::SIGTERM);
    running.finish().exits(9);
}

#[test]
fn a_daemon_does_not_keep_the_guest_up() {
    assert_eq!(Run::snapshot().shell("setsid sleep 600 & echo done").succeeds(), "done\n");
}

#[test]
fn qemu_dies_with_a_launcher_that_is_killed() {
    let running = Run::snapshot().start_shell("echo ready; sleep 600");
    let stat = |pid: &str| fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let qemu = running.qemu().to_string();
    let is_alive = || stat(&qemu).contains("(qemu") && !stat(&qemu).contains(") Z ");
    assert!(is_alive());

    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    for _ in 0..3000 {
        if !is_alive() {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("QEMU, process {qemu}, outlived the launcher");
}
