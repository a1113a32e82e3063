//! Threads of one process, on CPUs of their own, that change its address space. And threads that share CPUs.

mod interrupts;
mod limits;
mod memory;
mod random;
mod shares;
mod stale;

use std::process::ExitCode;

fn main() -> ExitCode {
    escrow_guest_tests::run(
        &[stale::TESTS, interrupts::TESTS, random::TESTS, limits::TESTS, shares::TESTS].concat(),
    )
}
