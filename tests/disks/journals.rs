//! Escrow and Linux recover each other's disks.

use escrow_tests::{Disk, Run};
use nix::sys::signal::Signal;

const WORK: &str = "cp -a /usr/share/perl5 /srv/copy && rm -r /etc/apt && mv /etc/issue /srv \
    && find /srv -type f -o -type d | xargs sync";
const CHECK: &str = "diff -r /usr/share/perl5 /srv/copy && test ! -e /etc/apt && grep -q Debian /srv/issue";

/// Kills `writer` once its changes are in the journal, and has `reader` boot the same disk.
fn hand_over(writer: fn(Run) -> Run, reader: fn(Run) -> Run) {
    let disk = Disk::debian();
    let running = writer(disk.run()).start_shell(&format!("{WORK} && echo ready; sleep 600"));
    running.signal(Signal::SIGKILL);
    assert_eq!(running.finish().status, None);
    // The control: nothing but a replay can bring the changes about.
    assert!(disk.debugfs_as_it_lies("features").contains("needs_recovery"));
    assert!(disk.debugfs_as_it_lies("ls /etc/apt").contains("apt.conf.d"));

    reader(disk.run()).shell(CHECK).succeeds();
    disk.assert_clean();
}

#[test]
fn linux_replays_a_journal_that_escrow_left() {
    hand_over(|run| run, Run::on_linux);
}

#[test]
fn escrow_replays_a_journal_that_linux_left() {
    hand_over(Run::on_linux, |run| run);
}
