//! Runs the floods of `floods/` in a small guest. Each takes kernel memory until it is refused.

use escrow_tests::{Run, guest_program};

#[test]
fn floods_of_kernel_objects_are_refused_and_root_goes_on() {
    let run = Run::snapshot().option("--memory", "64M").program(&guest_program("floods"));
    let report = run.command(["/run/programs/floods"]).succeeds();
    assert!(report.lines().any(|line| line == "ok"), "no test ran");
}
