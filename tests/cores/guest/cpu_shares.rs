//! How threads that want more CPU time than there is share it. Only CPU times are compared.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::{Child, Test, eventually, fork, sys, tests};
use libc::*;

use crate::memory::{PAGE, byte, move_to};

pub const TESTS: &[Test] = tests![
    equal_hogs_get_equal_shares,
    control_pinned_hogs_do_not,
    five_steps_of_niceness_are_worth_three_times_the_share,
    a_sleeper_runs_in_the_middle_of_a_long_call,
];

fn nanos_on(clock: clockid_t) -> u64 {
    let mut time = [0_u64; 2];
    sys!(SYS_clock_gettime, clock, &raw mut time);
    time[0] * 1_000_000_000 + time[1]
}

fn cpu_nanos(child: &Child) -> u64 {
    const SCHEDULER_CLOCK: clockid_t = 2;
    nanos_on(!child.pid << 3 | SCHEDULER_CLOCK)
}

/// Starts hogs on CPU 0, which then `prepare`, and waits for the most CPU time that one has had, over the least,
/// to be in `wanted`. A stall of the host counts for the hog that it hits, so that may take more than `least_nanos`.
fn spread_settles(count: usize, least_nanos: u64, wanted: Range<f64>, prepare: impl Fn(usize)) -> Vec<u64> {
    move_to(0);
    let (mut ready, mut report) = io::pipe().unwrap();
    let start = |index| {
        fork(|| {
            prepare(index);
            report.write_all(&[0]).unwrap();
            loop {
                std::hint::black_box(());
            }
        })
    };
    let hogs: Vec<_> = (0..count).map(start).collect();
    ready.read_exact(&mut vec![0; count]).unwrap();
    let (before, mut times): (Vec<_>, Vec<_>) = (hogs.iter().map(cpu_nanos).collect(), Vec::new());
    eventually("the shares are right", || {
        times = hogs.iter().zip(&before).map(|(hog, before)| cpu_nanos(hog) - before).collect();
        let (least, most) = (*times.iter().min().unwrap(), *times.iter().max().unwrap());
        if least >= least_nanos {
            println!("{times:?}");
        }
        least >= least_nanos && wanted.contains(&(most as f64 / least as f64))
    });
    hogs.iter().for_each(|hog| hog.signal(SIGKILL));
    hogs.iter().for_each(|hog| _ = hog.wait());
    times
}

fn equal_hogs_get_equal_shares() {
    for (count, least_nanos) in [(3, 400_000_000), (5, 300_000_000), (16, 100_000_000)] {
        let use_both_cpus = |_| _ = sys!(SYS_sched_setaffinity, 0, size_of::<u64>(), &[0b11_u64]);
        spread_settles(count, least_nanos, 1.0..1.3, use_both_cpus);
    }
}

fn control_pinned_hogs_do_not() {
    spread_settles(3, 200_000_000, 1.8..2.2, |index| move_to(index % 2));
}

fn five_steps_of_niceness_are_worth_three_times_the_share() {
    let be_nice = |index: usize| _ = sys!(SYS_setpriority, PRIO_PROCESS, 0, 5 * index);
    let times = spread_settles(2, 150_000_000, 2.8..3.3, be_nice);
    assert!(times[0] > times[1]);
}

/// On one CPU, the sleeper can see a call half done only if that call is preempted.
fn a_sleeper_runs_in_the_middle_of_a_long_call() {
    const LEN: usize = 8 << 20;
    move_to(0);
    let start = sys!(SYS_mmap, 0, LEN, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    let [first, last] = [start, start + LEN - 1].map(byte);
    let zero = File::open("/dev/zero").unwrap();
    (0..LEN).step_by(PAGE).for_each(|at| byte(start + at).store(1, SeqCst));
    last.store(1, SeqCst);
    let filler = fork(|| {
        loop {
            // Outside the call, `first` is never clear while `last` is set.
            [first, last].iter().for_each(|end| end.store(1, SeqCst));
            assert_eq!(sys!(SYS_read, &zero, start, LEN), LEN);
        }
    });
    eventually("the call is half done", || first.load(SeqCst) == 0 && last.load(SeqCst) == 1);
    filler.signal(SIGKILL);
    filler.wait();
}
