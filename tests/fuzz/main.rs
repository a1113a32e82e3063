//! Random system calls bring no panic, hang or damage, and a user changes nothing of root's.
//!
//! `ESCROW_CALLS` sets the number of calls, and `ESCROW_SEED` repeats their choice, though not their timing.

use std::process::{Command, Stdio};

use escrow_host::fsck;
use escrow_tests::{Disk, guest_program};

const DEFAULT_CALLS: u64 = 40_000;
const CALLS_PER_SECOND_AT_WORST: u64 = 200;

fn fuzz(user: u32) -> String {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let (seed, calls) = (
        setting("ESCROW_SEED").unwrap_or(fastrand::u64(..1 << 32)),
        setting("ESCROW_CALLS").unwrap_or(DEFAULT_CALLS),
    );
    println!("user {user}: ESCROW_SEED={seed}");
    let disk = Disk::debian();
    let run = disk
        .run()
        .program(&guest_program("fuzz"))
        .time_limit((calls / CALLS_PER_SECOND_AT_WORST + 120) as u32);
    let words = ["/run/programs/fuzz".into(), seed.to_string(), calls.to_string(), user.to_string()];
    // A long run shows its progress.
    let show =
        |launcher: &mut Command| _ = (calls > DEFAULT_CALLS).then(|| launcher.stderr(Stdio::inherit()));
    let report = run.start(words, show).finish().succeeds();
    println!("user {user}: {report}");
    assert_eq!(fsck::check(disk.path()).unwrap(), None);
    let counts: Vec<u64> = report.split(' ').filter_map(|word| word.parse().ok()).collect();
    assert!(
        counts[0] >= calls && counts[1] > calls / 10 && counts[2] > calls / 50,
        "too few calls got far: {report}"
    );
    report
}

#[test]
fn a_user_harms_neither_the_kernel_nor_a_file_of_roots() {
    assert!(fuzz(1000).contains("root's files are as they were"));
}

#[test]
fn control_root_changes_those_files_and_still_harms_no_kernel() {
    assert!(fuzz(0).contains("root's files have changed"));
}
