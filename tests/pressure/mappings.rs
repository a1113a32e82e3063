//! Mappings of twice the memory. The guest checks every byte, and then the host does.

#[path = "mapped/pattern.rs"]
mod pattern;

use std::fs::File;

use escrow_tests::{Disk, Run, guest_program};

fn passes(run: Run, tests: &str) {
    let run = run.option("--memory", "64M").option("--cpus", "2").program(&guest_program("mapped"));
    let output = run.command(["/run/programs/mapped", tests]).succeeds();
    assert!(output.ends_with("ok\n"), "{output}");
}

fn passes_and_leaves(tests: &str, file: &str) {
    let (disk, folder) = (Disk::debian(), tempfile::tempdir().unwrap());
    passes(disk.run(), tests);
    disk.assert_clean();
    let copy = folder.path().join("copy");
    disk.debugfs(&format!("dump {file} {}", copy.display()));
    pattern::assert_holds(File::open(copy).unwrap(), 1);
}

#[test]
fn a_mapping_can_be_larger_than_memory() {
    passes_and_leaves("plain::", "/srv/plain");
}

#[test]
fn a_transactions_mapping_can_be_larger_than_memory() {
    passes_and_leaves("transactions::", "/srv/committed");
}

#[test]
fn calls_on_large_ranges_stay_whole() {
    passes(Run::snapshot(), "large::");
}

#[test]
fn full_file_systems_in_memory_fail_their_writer_and_kill_nobody() {
    let script = r#"sleep 100 & perl -e '@all = map "/srv/$_", qw(a b c); $type = "tmpfs"; $data = "x" x 65536;
        for (@all) { mkdir; syscall(165, $type, $_, $type, 0, 0) == 0 or die "mount: $!" }
        for (@all) { open my $file, ">$_/full"; 1 while syswrite $file, $data }
        $error = "$!"; truncate "$_/full", 0 for @all; print $error' && kill $!"#;
    assert_eq!(
        Run::snapshot().option("--memory", "128M").shell(script).succeeds(),
        "No space left on device"
    );
}
