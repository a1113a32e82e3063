//! Debian's own dpkg, with a real package and its maintainer scripts, as one transaction.

use escrow_tests::{Disk, INSTALL_SSH};

/// Prints only the version of ssh if the package is whole.
const AUDIT: &str =
    "ssh -V 2>&1 && dpkg --audit && dpkg --verify openssh-client && getent group _ssh >/dev/null";
const VERSION: &str = "dpkg-query --showformat='${Version} ${Status}' --show openssh-client";

#[track_caller]
fn assert_whole(report: &str) {
    assert!(report.starts_with("OpenSSH_") && report.lines().count() == 1, "{report}");
}

fn disk_with_ssh() -> Disk {
    let disk = Disk::debian();
    disk.run().shell(INSTALL_SSH).succeeds();
    disk
}

/// Under `tx` the command leaves no trace. The control: without `tx` it changes `victim`.
#[track_caller]
fn assert_rolls_back(disk: &Disk, command: &str, status: i32, victim: &str) {
    let before = disk.state();
    let output = disk.run().shell(&format!("tx {command}"));
    output.exits(status);
    assert!(output.stderr.lines().any(|line| line.starts_with("tx: rolled back: ")), "{output}");
    disk.assert_state(&before);

    disk.run().shell(command).exits(status);
    assert!(
        disk.changes_since(&before).iter().any(|change| change == victim),
        "the control lacks `{victim}`"
    );
}

#[test]
fn an_install_commits_and_linux_and_e2fsck_agree() {
    let disk = Disk::debian();
    disk.run().shell(AUDIT).exits(127);
    disk.run().option("--memory", "512M").shell(&format!("tx {INSTALL_SSH}")).succeeds();
    disk.assert_clean();
    assert_whole(&disk.run().shell(AUDIT).succeeds());
    assert_whole(&disk.run().on_linux().shell(AUDIT).succeeds());
}

#[test]
fn an_install_makes_the_same_files_as_on_linux() {
    let (ours, theirs) = (Disk::debian(), Disk::debian());
    ours.run().shell(&format!("tx {INSTALL_SSH}")).succeeds();
    theirs.run().on_linux().shell(INSTALL_SSH).succeeds();
    let mut differences = theirs.state().tree.without_times().changes(&ours.state().tree.without_times());
    // Logs have the time in every line.
    differences.retain(|change| !change.starts_with("M /var/log/"));
    assert_eq!(differences, [""; 0]);
}

#[test]
fn a_script_that_fails_leaves_no_trace() {
    let command = format!("sh -c '{INSTALL_SSH} && useradd -m alice && rm -r /etc/apt && exit 7'");
    assert_rolls_back(&Disk::debian(), &command, 7, "D /etc/apt");
}

#[test]
fn an_upgrade_whose_postinst_fails_leaves_the_old_version_whole() {
    let disk = disk_with_ssh();
    let upgrade = "dpkg -i /run/share/failing-upgrade.deb";
    let report = disk.run().shell(&format!("tx {upgrade} >/dev/null; {AUDIT} && {VERSION}")).succeeds();
    let (audit, version) = report.split_once('\n').unwrap();
    assert_whole(audit);
    assert!(version.starts_with("1:") && version.ends_with(" install ok installed"), "{version}");
    assert_rolls_back(&disk, upgrade, 1, "A /usr/share/doc/openssh-client/upgraded");
}

#[test]
fn an_installer_killed_with_sigkill_leaves_no_trace() {
    assert_rolls_back(&Disk::debian(), "dpkg -i /run/share/killed-upgrade.deb", 137, "A /usr/bin/ssh");
}

#[test]
fn an_upgrade_and_a_purge_commit() {
    let disk = disk_with_ssh();
    let version = disk.run().shell(&format!("tx dpkg -i /run/share/upgrade.deb >&2 && {VERSION}")).succeeds();
    assert!(version.starts_with("2:") && version.ends_with(" install ok installed"), "{version}");
    disk.run().shell("tx dpkg --purge openssh-client").succeeds();
    assert!(disk.state().tree.get("/usr/bin/ssh").is_none());
}

/// The part of `cargo xtask programs` that needs no larger image.
#[test]
fn useradd_su_and_perl_work_rolled_back_committed_and_plain() {
    let basic: Vec<_> = xtask::programs::CASES.iter().filter(|case| case.is_basic).collect();
    xtask::programs::run(escrow_tests::fixtures(), &basic).unwrap();
}
