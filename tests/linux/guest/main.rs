//! Tests of Linux's behaviour. Each passes on Linux too.

mod sockets;

use std::process::ExitCode;

fn main() -> ExitCode {
    escrow_guest_tests::run(&[sockets::TESTS].concat())
}
