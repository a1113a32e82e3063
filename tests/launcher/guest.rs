//! What the options make of the guest.

use escrow_tests::{Disk, Run};

#[test]
fn writes_reach_every_disk_unless_it_is_a_snapshot() {
    let (root, other) = (Disk::debian(), Disk::empty("-t ext4", "16M"));
    let (root_before, other_before) = (root.state(), other.state());
    let run = || root.run().option("--disk", other.at("/mnt"));
    let script = "echo one >/srv/file && echo two >/mnt/file";

    run().flag("--snapshot").shell(script).succeeds();
    root.assert_state(&root_before);
    other.assert_state(&other_before);

    run().shell(script).succeeds();
    assert_eq!(root.changes_since(&root_before), ["M /srv", "A /srv/file"]);
    assert_eq!(other.changes_since(&other_before), ["M /", "A /file"]);
    assert_eq!([root.debugfs("cat /srv/file"), other.debugfs("cat /file")], ["one\n", "two\n"]);
}

#[test]
fn a_share_is_readable_and_not_writable() {
    let dir = tempfile::Builder::new().prefix("a share,1").tempdir().unwrap();
    std::fs::write(dir.path().join("file"), "shared\n").unwrap();
    let run = Run::snapshot().option("--share", format!("{}:/mnt", dir.path().display()));
    let output = run.shell("cat /mnt/file; touch /mnt/new");
    output.complains(1, "Read-only file system");
    assert_eq!(output.stdout, b"shared\n");
}

#[test]
fn the_command_gets_its_cpus_user_and_variables() {
    let run = Run::snapshot().option("--cpus", "3").option("--user", "daemon").option("--env", "A=b=c d");
    assert_eq!(run.shell("nproc; id -un; echo $HOME $A").succeeds(), "3\ndaemon\n/usr/sbin b=c d\n");
}

#[test]
fn the_guest_boots_while_counting_instructions() {
    assert_eq!(
        Run::snapshot().flag("--icount").option("--cpus", "1").command(["echo", "hi"]).succeeds(),
        "hi\n"
    );
}

#[test]
fn a_disk_needs_no_mount_points_and_gains_none() {
    let disk = Disk::empty("-t ext4", "16M");
    let before = disk.state();
    assert!(disk.run().command(["tx", "--version"]).succeeds().starts_with("tx "));
    disk.assert_state(&before);
}

#[test]
fn trace_and_verbose_go_to_standard_error() {
    let traced = Run::snapshot().flag("--trace").command(["mkdir", "/srv/traced"]);
    assert!(traced.succeeds().is_empty() && traced.stderr.contains("mkdir("), "{traced}");
    let verbose = Run::snapshot().flag("--verbose").command(["true"]);
    assert!(verbose.succeeds().is_empty() && verbose.stderr.contains("INFO"), "{verbose}");
}

#[test]
fn the_clock_is_the_hosts_so_it_never_goes_back_between_runs() {
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos();
    // /run gets its times before the command starts. From a clock of whole seconds they would mostly be too early.
    for _ in 0..4 {
        let before = now();
        let guest: u128 =
            Run::snapshot().command(["date", "-r", "/run", "+%s%N"]).succeeds().trim().parse().unwrap();
        assert!((before..now()).contains(&guest), "{guest} is not between {before} and now");
    }
}

#[test]
fn linux_gets_all_its_cpus_though_it_boots_on_one() {
    assert_eq!(Run::snapshot().on_linux().option("--cpus", "3").command(["nproc"]).succeeds(), "3\n");
}
