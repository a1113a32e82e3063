//! Mappings in a guest of 64 MiB, for `mappings.rs`.

mod large;
mod mapping;
mod pattern;
mod plain;
mod transactions;

use std::process::ExitCode;

fn main() -> ExitCode {
    escrow_guest_tests::run(&[plain::TESTS, transactions::TESTS, large::TESTS].concat())
}
