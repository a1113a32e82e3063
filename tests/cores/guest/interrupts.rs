//! Reports which CPUs `munmap` interrupts. What is right depends on the page tables, so the host judges.

use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::{Test, sys, tests};
use libc::SYS_munmap;

use crate::memory::{PAGE, Remote, Waits, byte, map, move_to};

pub const TESTS: &[Test] = tests![with_one_thread_that_has_moved, with_threads_on_every_cpu];

const ROUNDS: u64 = 20;

fn shootdowns() -> Vec<u64> {
    let table = std::fs::read_to_string("/proc/interrupts").unwrap();
    let row = table.lines().find_map(|row| row.trim().strip_prefix("TLB:")).unwrap();
    row.split_whitespace().map_while(|count| count.parse().ok()).collect()
}

/// Prints a mark for each CPU: `-` if it was never interrupted, and `x` if it was in most rounds.
fn report(name: &str, also_touch: impl Fn(usize)) {
    let before = shootdowns();
    for len in [PAGE, 4 << 20].into_iter().cycle().take(ROUNDS as usize) {
        let start = map(len);
        byte(start + len / 2).store(1, SeqCst);
        also_touch(start + len / 2);
        sys!(SYS_munmap, start, len);
    }
    let mark = |(after, before): (u64, u64)| match after - before {
        0 => "-".into(),
        count if count > ROUNDS / 2 => "x".into(),
        count => format!("({count})"),
    };
    println!("{name} {}", shootdowns().into_iter().zip(before).map(mark).collect::<String>());
}

fn with_one_thread_that_has_moved() {
    [3, 2, 1, 0].into_iter().for_each(move_to);
    report("alone", |_| {});
}

fn with_threads_on_every_cpu() {
    move_to(0);
    let remotes = [1, 2, 3].map(|cpu| Remote::on(cpu, Waits::Spinning));
    report("private", |_| {});
    report("lent", |page| _ = remotes[1].read(page));
}
