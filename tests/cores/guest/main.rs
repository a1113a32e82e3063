//! Threads of one process, on CPUs of their own, that change its address space. And threads that share CPUs.

mod cpu_shares;
mod interrupts;
mod limits;
mod memory;
mod random;
mod tlb_shootdown;

use std::process::ExitCode;

fn main() -> ExitCode {
    escrow_guest_tests::run(
        &[tlb_shootdown::TESTS, interrupts::TESTS, random::TESTS, limits::TESTS, cpu_shares::TESTS].concat(),
    )
}
