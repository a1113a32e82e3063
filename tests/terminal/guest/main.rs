//! Pseudo-terminals, tested through the system calls. Only `transactions` needs Escrow.

mod discipline;
mod jobs;
mod pty;
#[expect(dead_code, reason = "these tests take only some of the steps")]
#[path = "../../transactions/guest/support.rs"]
mod support;
mod transactions;

fn main() -> std::process::ExitCode {
    escrow_guest_tests::run(&[discipline::TESTS, jobs::TESTS, transactions::TESTS].concat())
}
