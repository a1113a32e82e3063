//! A kernel that tests the hardware layer through its safe interface, and the drivers. It prints
//! `N passed, N failed`, and powers off.
//!
//! A word on the command line adds the tests that need something of the host:
//!
//! | Word | The host provides |
//! |---|---|
//! | `initrd` | An initrd of at least 8 KiB whose byte `i` is `i % 251` |
//! | `disks` | A scratch disk of 8 MiB, then a read-only disk of 1 MiB |
//! | `echo` | A channel that sends back all it gets |
//! | `shares` | Two writable 9P shares, tagged `first` and `second` |
//! | `entropy` | A `virtio-rng-pci` |
//!
//! With `panic` or `overflow`, it shows the panic report instead.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

/// Fails the test, naming the condition.
macro_rules! check {
    ($condition:expr) => {
        let holds: bool = $condition;
        if !holds {
            return Err(alloc::format!("{}:{}: {}", file!(), line!(), stringify!($condition)));
        }
    };
}

/// Pairs each test with its name.
macro_rules! tests {
    ($($test:ident),* $(,)?) => { &[$((stringify!($test), $test)),*] };
}

mod devices;
#[allow(dead_code, unused_imports, reason = "only the real kernel uses some of it")]
#[path = "../../src/drivers/mod.rs"]
mod drivers;
mod io;
mod machine;
mod paging;
mod programs;
mod scheduler;

use alloc::format;
use alloc::string::String;
use core::hint::black_box;

use escrow_hal as hal;

type Outcome = Result<(), String>;
type Tests = &'static [(&'static str, fn() -> Outcome)];

hal::entry!(main);

fn main(boot: hal::BootInfo) -> ! {
    scheduler::install();
    log::info!(
        "{} CPUs ({}), {} pages",
        hal::cpu::count(),
        hal::cpu::description(),
        hal::memory::total_pages()
    );
    let found = drivers::enumerate();
    hal::cpu::start_others(scheduler::run);
    let _never_joined = scheduler::spawn(move || run_tests(boot, found));
    scheduler::run()
}

fn run_tests(boot: hal::BootInfo, found: drivers::Enumerated) {
    let asked = |word| boot.command_line.split(' ').any(|given| given == word);
    assert!(!asked("panic"), "asked to panic");
    if asked("overflow") {
        recurse(0);
    }

    let (mut passed, mut failed) = (0, 0);
    let mut record = |name: &str, outcome: Outcome| match outcome {
        Ok(()) => {
            passed += 1;
            log::info!("ok {name}");
        }
        Err(why) => {
            failed += 1;
            log::error!("FAILED {name}: {why}");
        }
    };
    log::info!("probing devices");
    drivers::probe(found);
    log::info!("running tests");
    if asked("initrd") {
        record(
            "initrd_is_intact_and_freed_on_drop",
            machine::initrd_is_intact_and_freed_on_drop(boot.initrd),
        );
    }
    let groups = [
        (true, machine::TESTS),
        (true, io::TESTS),
        (true, paging::TESTS),
        (true, programs::TESTS),
        (hal::cpu::count() > 1, machine::SMP_TESTS),
        (hal::cpu::count() > 1, programs::SMP_TESTS),
        (asked("disks"), devices::DISK_TESTS),
        (asked("echo"), devices::CHANNEL_TESTS),
        (asked("shares"), devices::SHARE_TESTS),
        (asked("entropy"), devices::ENTROPY_TESTS),
    ];
    for (name, test) in groups.into_iter().filter(|(wanted, _)| *wanted).flat_map(|(_, tests)| tests) {
        record(name, test());
    }
    hal::write_serial(format!("{passed} passed, {failed} failed\n").as_bytes());
    hal::power_off()
}

fn recurse(depth: u64) -> u64 {
    let ballast = black_box([depth; 512]);
    if depth == u64::MAX { 0 } else { recurse(depth + 1) + black_box(&ballast)[1] }
}

/// Bytes whose period is no power of two, so that a misplaced page or word shows.
fn pattern(index: usize) -> u8 {
    (index % 251) as u8
}
