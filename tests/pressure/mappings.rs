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
