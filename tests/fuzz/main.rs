//! Random system calls bring no panic, hang or damage, and a user changes nothing of root's.
//!
//! `ESCROW_CALLS` sets the number of calls, and `ESCROW_SEED` repeats their choice, though not their timing.
//! `ESCROW_MEMORY` and `ESCROW_FAIL_ONE_IN` shape the machine of the tests that do not choose their own.

use std::io::BufRead;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use escrow_host::fsck;
use escrow_tests::{Disk, guest_program};
use nix::sys::signal::Signal;

const DEFAULT_CALLS: u64 = 40_000;
const CALLS_PER_SECOND_AT_WORST: u64 = 200;
const CALLS_PER_REPORT: u64 = 500_000;
/// The guest prints a line after each round. One that is silent for this long has hung.
const HANG: Duration = Duration::from_secs(120);

struct Machine {
    memory: String,
    fail_one_in: Option<u64>,
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

impl Machine {
    fn as_asked() -> Self {
        let memory = std::env::var("ESCROW_MEMORY").unwrap_or("1G".into());
        Self { memory, fail_one_in: setting("ESCROW_FAIL_ONE_IN") }
    }

    fn short_of_memory() -> Self {
        Self { memory: "128M".into(), fail_one_in: Some(20) }
    }
}

/// Gives the guest's last line.
fn fuzz(user: u32, machine: Machine) -> String {
    let seed = setting("ESCROW_SEED").unwrap_or(fastrand::u64(..1 << 32));
    let calls = setting("ESCROW_CALLS").unwrap_or(DEFAULT_CALLS);
    println!("user {user}: ESCROW_SEED={seed}");
    let disk = Disk::debian();
    let mut run = disk.run().program(&guest_program("fuzz")).option("--memory", &machine.memory);
    if let Some(one_in) = machine.fail_one_in {
        run = run.option("--kernel-arg", format!("fail_alloc={seed}:{one_in}"));
    }
    let words = ["/run/programs/fuzz".into(), seed.to_string(), calls.to_string(), user.to_string()];
    let mut running = run.time_limit((calls / CALLS_PER_SECOND_AT_WORST + 120) as u32).start(words, |_| {});

    let (stdout, (sender, lines)) = (running.stdout.take().unwrap(), mpsc::channel());
    std::thread::spawn(move || stdout.lines().try_for_each(|line| sender.send(line.unwrap())));
    let (mut report, mut shown) = (String::new(), 0);
    loop {
        match lines.recv_timeout(HANG) {
            Ok(line) => report = line,
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                running.signal(Signal::SIGKILL);
                panic!("the guest has hung after: {report}\n{}", running.finish());
            }
        }
        if numbers(&report)[0] / CALLS_PER_REPORT > shown {
            shown += 1;
            println!("user {user}: {report}");
        }
    }
    println!("user {user}: {report}");
    running.finish().succeeds();
    assert_eq!(fsck::check(disk.path()).unwrap(), None);
    let [started, succeeded, in_transactions, injected, _] = numbers(&report);
    assert!(
        started >= calls && succeeded > calls / 10 && in_transactions > calls / 50,
        "too few calls got far"
    );
    match machine.fail_one_in {
        Some(one_in) => assert!(injected > calls / one_in / 10, "too few allocations failed"),
        None => assert_eq!(injected, 0),
    }
    report
}

fn numbers(report: &str) -> [u64; 5] {
    report.split(' ').filter_map(|word| word.parse().ok()).collect::<Vec<_>>().try_into().expect(report)
}

#[test]
fn a_user_harms_neither_the_kernel_nor_a_file_of_roots() {
    assert!(fuzz(1000, Machine::as_asked()).contains("root's files are as they were"));
}

#[test]
fn control_root_changes_those_files_and_still_harms_no_kernel() {
    assert!(fuzz(0, Machine::as_asked()).contains("root's files have changed"));
}

#[test]
fn short_of_memory_a_user_harms_nothing() {
    assert!(fuzz(1000, Machine::short_of_memory()).contains("root's files are as they were"));
}

#[test]
fn short_of_memory_root_harms_no_kernel() {
    fuzz(0, Machine::short_of_memory());
}
