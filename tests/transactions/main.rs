//! Runs the tests in `guest/`, all in one boot, and reports each as a test of its own.
//!
//! If the kernel dies in a test, that test fails and the rest get a new boot.

use std::collections::HashMap;
use std::process::{Command, ExitCode};
use std::sync::{Arc, LazyLock};

use escrow_host::fsck;
use escrow_host::program::Checked;
use escrow_tests::{Disk, Run, guest_program};
use libtest_mimic::{Arguments, Trial};

const PROGRAM: &str = "transactions";
const TIME_LIMIT_SECONDS: u32 = 900;
/// The cap on a transaction's memory is a share of this, and one test must reach it.
const MEMORY: &str = "256M";
/// It passes if `e2fsck` finds nothing wrong with what the others have left.
const DISK_TEST: &str = "the_disk_is_clean_afterwards";

type Results = HashMap<String, Result<(), String>>;

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let listing = Command::new(guest_program(PROGRAM)).arg("--list").read().unwrap();
    let is_wanted = |name: &String| !arguments.is_filtered_out(&Trial::test(name, || Ok(())));
    let names: Vec<_> = listing.lines().map(String::from).filter(is_wanted).collect();

    let to_run = names.clone();
    let results = Arc::new(LazyLock::new(move || run_all(to_run)));
    let reported = |name: String| {
        let results = results.clone();
        Trial::test(name.clone(), move || results.get(&name).cloned().unwrap_or(Ok(())).map_err(Into::into))
    };
    let mut trials: Vec<_> = names.into_iter().chain([DISK_TEST.into()]).map(reported).collect();
    trials.push(Trial::test("control_on_linux_each_case_of_the_table_makes_its_change", || {
        let run = Run::snapshot().on_linux().program(&guest_program(PROGRAM));
        run.option("--env", "NO_TRANSACTIONS=1").command([&guest_path(), "table::"]).succeeds();
        Ok(())
    }));
    libtest_mimic::run(&arguments, trials).exit_code()
}

fn guest_path() -> String {
    format!("/run/programs/{PROGRAM}")
}

/// Has a result for each of `names`, and for [`DISK_TEST`] if that fails.
fn run_all(mut names: Vec<String>) -> Results {
    let mut results = Results::new();
    while !names.is_empty() {
        let disk = Disk::debian();
        let run = disk.run().option("--memory", MEMORY).time_limit(TIME_LIMIT_SECONDS);
        let output = run.program(&guest_program(PROGRAM)).command([&guest_path()].into_iter().chain(&names));
        let report = format!("\n{}", String::from_utf8_lossy(&output.stdout));
        let sections: Vec<_> = report.split("\nstart ").skip(1).collect();
        assert!(!sections.is_empty(), "no test started\n{output}");
        for section in sections {
            let (name, text) = section.split_once('\n').unwrap_or((section, ""));
            let result = match text.lines().last() {
                Some("ok") => Ok(()),
                Some("failed") => Err(text.into()),
                _ => Err(format!("the guest stopped with status {:?}\n{}", output.status, output.stderr)),
            };
            results.insert(name.into(), result);
        }
        names.retain(|name| !results.contains_key(name));
        if let Some(damage) = fsck::check(disk.path()).unwrap() {
            results.insert(DISK_TEST.into(), Err(damage));
        }
    }
    results
}
