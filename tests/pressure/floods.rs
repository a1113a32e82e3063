//! Runs the floods of `floods/` in a small guest. Each takes kernel memory until it is refused.

use escrow_tests::{Run, guest_program};

#[test]
fn a_tmpfs_as_large_as_memory_leaves_room_to_empty_it() {
    let script = r#"perl -e 'syscall(165, $a = "none", $b = "/srv", $c = "tmpfs", 0, $d = "size=100%") == 0 or die' &&
        cat /dev/zero 2>&1 >/srv/full; rm /srv/full"#;
    let output = Run::snapshot().option("--memory", "64M").shell(script).succeeds();
    assert_eq!(output, "cat: write error: No space left on device\n");
}

#[test]
fn floods_of_kernel_objects_are_refused_and_root_goes_on() {
    let run = Run::snapshot().option("--memory", "64M").program(&guest_program("floods"));
    let report = run.command(["/run/programs/floods"]).succeeds();
    assert!(report.lines().any(|line| line == "ok"), "no test ran");
}
