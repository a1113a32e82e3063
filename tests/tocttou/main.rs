//! A short run of the check-then-use races. `cargo xtask tocttou` makes the long one.

use escrow_tests::{Run, guest_program};

const ROUNDS: &str = "100";

#[test]
fn the_attacker_wins_every_race_without_a_transaction_and_none_with_one() {
    let run = Run::snapshot().program(&guest_program("tocttou"));
    let table = run.command(["/run/programs/tocttou", ROUNDS]).succeeds();
    assert!(table.lines().filter(|line| line.starts_with("| ")).count() > 7, "{table}");
}

#[test]
fn control_the_attacker_wins_every_race_on_linux() {
    let run = Run::snapshot().on_linux().program(&guest_program("tocttou"));
    run.command(["/run/programs/tocttou", "--control", ROUNDS]).succeeds();
}
