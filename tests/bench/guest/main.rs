//! The workloads of `cargo xtask bench`. Each works in the current folder, and prints lines of `NAME TICKS`.
//!
//! ```text
//! bench clock                           the time-stamp counter, from which the host finds its rate
//! bench time NAME COMMAND...            a command, and a `sync` after it
//! bench calls plain|beside|batch|each BATCH
//! bench growth FILES                    in nanoseconds on the CPU, which --icount makes instructions
//! bench records locks|transactions RECORDS
//! bench small create|read|delete FILES  for `time`, like the next
//! bench large write|read|scatter|gather MEBIBYTES
//! ```
//!
//! These print figures of their own units, by the guest's clock:
//!
//! ```text
//! bench stall transaction|plain FILES
//! bench fsync IDLE_FOLDER MEBIBYTES
//! bench hogs|held-up MILLISECONDS
//! bench writers|retries
//! ```

mod bystanders;
mod calls;
mod fairness;
mod growth;
mod lfs;
mod records;

use std::process::{Command, Stdio};
use std::time::Duration;

use escrow_guest_tests::{refuse_outside_a_guest, sys};

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // As the child of the row `fork_exec`.
    if arguments.is_empty() {
        return;
    }
    refuse_outside_a_guest();
    let number = |text: &str| text.parse::<usize>().expect("a number");
    let period = |text: &str| Duration::from_millis(number(text) as u64);
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["clock"] => println!("clock {}", ticks()),
        ["time", name, program, ref words @ ..] => time(name, || {
            let status = Command::new(program).args(words).stdout(Stdio::null()).status().expect(program);
            assert!(status.success(), "{name} ended with {status}");
        }),
        ["calls", mode, batch] => calls::run(mode, number(batch)),
        ["growth", files] => growth::run(number(files)),
        ["records", guard, records] => records::run(guard, number(records)),
        ["small", phase, files] => lfs::small(phase, number(files)).unwrap(),
        ["large", phase, mebibytes] => lfs::large(phase, number(mebibytes)).unwrap(),
        ["stall", how @ ("transaction" | "plain"), files] => {
            bystanders::during_a_commit(how != "plain", number(files))
        }
        ["fsync", folder, mebibytes] => bystanders::fsync(folder, number(mebibytes)),
        ["hogs", milliseconds] => fairness::hogs(period(milliseconds)),
        ["held-up", milliseconds] => fairness::held_up(period(milliseconds)),
        ["writers"] => fairness::writers(),
        ["retries"] => fairness::retries(),
        _ => panic!("there is no workload `{}`", arguments.join(" ")),
    }
}

/// QEMU passes the host's counter through, so neither kernel has a say in it. With `--icount` it counts
/// instructions.
fn ticks() -> u64 {
    // SAFETY: it only reads the counter.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Until all that `work` has changed is on the disk.
fn time(name: &str, work: impl FnOnce()) {
    sys!(libc::SYS_sync);
    let start = ticks();
    work();
    sys!(libc::SYS_sync);
    println!("{name} {}", ticks() - start);
}
