//! Runs the tests in `guest/` on Escrow, and on Debian's Linux to show that they expect what Linux does.

use escrow_tests::{Run, guest_program};

fn all_pass(run: Run) {
    let report = run.program(&guest_program("linux")).command(["/run/programs/linux"]).succeeds();
    assert!(report.lines().any(|line| line == "ok"), "no test ran");
}

#[test]
fn calls_behave_as_on_linux() {
    all_pass(Run::snapshot());
}

#[test]
fn control_linux_passes_the_same_tests() {
    all_pass(Run::snapshot().on_linux().option("--kernel-arg", "loop.max_loop=0"));
}
