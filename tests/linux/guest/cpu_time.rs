//! CPU time: its two kinds, its clocks, and timers and limits on it.

use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::events::{block_signals, now, schedule, take_signal};
use escrow_guest_tests::{Test, fork, sys, tests};
use libc::*;

pub const TESTS: &[Test] = tests![
    calls_are_system_time_and_sums_are_user_time,
    a_timer_on_cpu_time_stands_still_in_a_sleep,
    a_sleep_can_follow_another_process,
    the_limit_warns_and_then_kills,
    a_parent_learns_the_peak_size,
];

const MILLISECOND: i64 = 1_000_000;

fn compute() {
    (0..200_000u64).for_each(|turn| _ = black_box(turn));
}

fn compute_for_ever() {
    loop {
        compute();
    }
}

/// The user and system microseconds of a child that repeats `work`.
fn times_of(mut work: impl FnMut()) -> [i64; 2] {
    let child = fork(|| {
        while now(CLOCK_PROCESS_CPUTIME_ID) < 300 * MILLISECOND {
            work();
        }
    });
    let mut usage = [0i64; 18];
    sys!(SYS_wait4, child.pid, 0, 0, &raw mut usage);
    [0, 2].map(|at| usage[at] * 1_000_000 + usage[at + 1])
}

fn calls_are_system_time_and_sums_are_user_time() {
    let (mut random, mut bytes) = (File::open("/dev/urandom").unwrap(), vec![0; 1 << 18]);
    let [user, system] = times_of(|| random.read_exact(&mut bytes).unwrap());
    assert!(system > user && user + system >= 299_000, "{user} {system}");
    let [user, system] = times_of(|| (0..20).for_each(|_| compute()));
    assert!(user > system, "{user} {system}");
}

fn a_timer_on_cpu_time_stands_still_in_a_sleep() {
    let signals = [SIGVTALRM, SIGPROF, SIGALRM];
    block_signals(&signals);
    let (began, mut id) = (now(CLOCK_PROCESS_CPUTIME_ID), 0);
    sys!(SYS_timer_create, CLOCK_THREAD_CPUTIME_ID, 0, &raw mut id);
    sys!(SYS_timer_settime, id, 0, &schedule(100 * MILLISECOND, 0), 0);
    [ITIMER_VIRTUAL, ITIMER_PROF]
        .iter()
        .for_each(|&which| _ = sys!(SYS_setitimer, which, &[0, 0, 0, 100_000i64], 0));
    std::thread::sleep(std::time::Duration::from_millis(150));
    for signal in signals {
        while take_signal(signal, 0).is_none() {
            compute();
        }
        assert!(now(CLOCK_PROCESS_CPUTIME_ID) - began > 50 * MILLISECOND, "signal {signal}");
    }
}

fn a_sleep_can_follow_another_process() {
    let child = fork(compute_for_ever);
    let clock = !child.pid << 3 | 2;
    sys!(SYS_clock_nanosleep, clock, TIMER_ABSTIME, &[0, 50 * MILLISECOND], 0);
    assert!(now(clock) >= 50 * MILLISECOND);
}

fn the_limit_warns_and_then_kills() {
    let limited = |limits: [u64; 2]| {
        fork(|| {
            sys!(SYS_setrlimit, RLIMIT_CPU, &limits);
            compute_for_ever();
        })
    };
    let children = [[1, 9], [1, 1]].map(limited);
    assert_eq!(children.map(|child| child.wait().signal()), [Some(SIGXCPU), Some(SIGKILL)]);
}

fn a_parent_learns_the_peak_size() {
    fork(|| _ = black_box(vec![1u8; 32 << 20]).leak()).succeeds();
    let mut usage = [0i64; 18];
    sys!(SYS_getrusage, RUSAGE_CHILDREN, &raw mut usage);
    assert!((30 << 10..48 << 10).contains(&usage[4]), "{} KiB", usage[4]);
}
