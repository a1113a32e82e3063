//! Runs the tests in `guest/` on Escrow, and on Debian's Linux to show that they expect what Linux does.

use escrow_tests::{Run, fixtures, guest_program};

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

#[test]
fn unshare_nsenter_lsns_and_bwrap_work_also_under_tx() {
    let run = Run::new("run", &fixtures().systemd("bookworm").unwrap()).flag("--snapshot");
    assert_eq!(run.shell(include_str!("sandboxes.sh")).succeeds(), "done\n");
}
