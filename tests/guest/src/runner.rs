//! Runs each test in a process and a folder of its own, and reports on standard output:
//! `start NAME`, then a line `| TEXT` for each line that the test printed, then `ok` or `failed`.

use std::fs;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use libc::{F_SETFL, O_NONBLOCK, SIGKILL, SYS_dup2, SYS_fcntl, SYS_kill, SYS_setpgid};
use libtx::{Flags, raw};

use crate::{fork, sys, try_sys};

/// On the root disk, so that the tests meet ext4.
const SCRATCH: &str = "/var/tmp/tests";
/// Only a hang reaches it, however busy the host is.
const TIME_LIMIT: Duration = Duration::from_secs(40);
const POLL_PERIOD: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub struct Test {
    /// A module's path, with the crate's name first.
    pub group: &'static str,
    pub name: &'static str,
    pub body: fn(),
}

impl Test {
    fn full_name(&self) -> String {
        format!("{}::{}", self.group.split_once("::").map_or(self.group, |(_, module)| module), self.name)
    }
}

/// The `main` of a test program. Its arguments are tests or `MODULE::`s to run, or `--list`.
pub fn run(tests: &[Test]) -> ExitCode {
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    if wanted == ["--list"] {
        tests.iter().for_each(|test| println!("{}", test.full_name()));
        return ExitCode::SUCCESS;
    }
    refuse_outside_a_guest();
    let mut all_passed = true;
    let selects = |word: &String, name: &str| word == name || word.ends_with("::") && name.starts_with(word);
    let is_wanted =
        |test: &&Test| wanted.is_empty() || wanted.iter().any(|word| selects(word, &test.full_name()));
    for test in tests.iter().filter(is_wanted) {
        println!("start {}", test.full_name());
        let (passed, output) = run_one(test);
        output.lines().for_each(|line| println!("| {line}"));
        println!("{}", if passed { "ok" } else { "failed" });
        all_passed &= passed;
    }
    if all_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// These programs mount, change owners and make setuid files, which is for a guest that is thrown away.
pub fn refuse_outside_a_guest() {
    if !Path::new("/run/escrow/bin").exists() {
        eprintln!("this program runs only under `escrow run`");
        std::process::exit(2);
    }
}

fn run_one(test: &Test) -> (bool, String) {
    let folder = Path::new(SCRATCH).join(test.full_name());
    fs::create_dir_all(&folder).unwrap();
    let (mut reader, writer) = io::pipe().unwrap();
    sys!(SYS_fcntl, &reader, F_SETFL, O_NONBLOCK);
    let child = fork(|| {
        sys!(SYS_setpgid, 0, 0);
        sys!(SYS_dup2, &writer, 1);
        sys!(SYS_dup2, &writer, 2);
        std::env::set_current_dir(&folder).unwrap();
        report_panics_outside();
        (test.body)();
        assert!(!matches!(raw::status(), Ok(Some(_))), "the test left a transaction open");
    });
    let mut output = Vec::new();
    let status = poll_until(TIME_LIMIT, || {
        let status = child.try_wait();
        // It ends with `WouldBlock`, and keeps what it has read.
        let _ = reader.read_to_end(&mut output);
        status
    });
    // It fails if the test has left no process behind.
    let _ = try_sys!(SYS_kill, -child.pid, SIGKILL);
    let mut output = String::from_utf8_lossy(&output).into_owned();
    match status {
        Some(status) if status.success() => return (true, output),
        Some(status) => output += &format!("the test ended with {status}"),
        None => output += &format!("the test hung for {TIME_LIMIT:?}"),
    }
    (false, output)
}

/// A panic's message would otherwise be held back with the transaction's output, and dropped with it.
fn report_panics_outside() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if let Ok(Some(status)) = raw::status()
            && raw::keep_outside(io::stderr().as_fd()).is_err()
            && Flags::from_bits_retain(status.flags).contains(Flags::NO_USER_ROLLBACK)
        {
            let _ = raw::xabort(true);
        }
        print(panic);
    }));
}

/// Waits until `condition` holds, and fails the test if that takes as long as a hang.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let held = poll_until(TIME_LIMIT / 2, || condition().then_some(()));
    assert!(held.is_some(), "waited in vain until {what}");
}

fn poll_until<T>(limit: Duration, mut outcome: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        match outcome() {
            None if started.elapsed() < limit => std::thread::sleep(POLL_PERIOD.max(started.elapsed() / 8)),
            outcome => return outcome,
        }
    }
}
