//! Scheduling policies. The threads of a test share one CPU, so their order is the scheduler's choice.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, shared, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    priorities_decide_the_order,
    equals_take_turns_under_round_robin,
    throttling_lets_the_others_run,
    a_user_needs_the_limit_for_real_time,
    a_child_can_start_afresh,
    running_without_sleep_meets_its_limit,
];

fn set(pid: i32, policy: i32, priority: i32) -> Result<usize, Errno> {
    try_sys!(SYS_sched_setscheduler, pid, policy, &[priority])
}

fn pin_at(policy: i32, priority: i32) {
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64]);
    set(0, policy, priority).unwrap();
}

fn spin_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        std::hint::spin_loop();
    }
}

fn priorities_decide_the_order() {
    let order = shared(AtomicU64::new(0));
    let note = |digit| _ = order.fetch_update(SeqCst, SeqCst, |so_far| Some(so_far * 10 + digit));
    pin_at(SCHED_FIFO, 50);
    let children = [1, 2, 3, 4].map(|digit| fork(|| note(digit)));
    [(0, 10), (1, 20), (3, 60)]
        .into_iter()
        .for_each(|(at, priority)| _ = set(children[at].pid, SCHED_FIFO, priority).unwrap());
    note(5);
    sys!(SYS_sched_yield);
    note(6);
    children.into_iter().for_each(|child| child.succeeds());
    assert_eq!(order.load(SeqCst), 453_621);
}

fn equals_take_turns_under_round_robin() {
    let turns = shared(AtomicU64::new(0));
    let play = |side| {
        for turn in [side, side + 2] {
            spin_until(|| turns.compare_exchange(turn, turn + 1, SeqCst, SeqCst).is_ok());
        }
    };
    pin_at(SCHED_RR, 1);
    let other = fork(|| play(1));
    play(0);
    other.succeeds();
}

fn throttling_lets_the_others_run() {
    let has_run = shared(AtomicU64::new(0));
    pin_at(SCHED_FIFO | SCHED_RESET_ON_FORK, 99);
    fork(|| has_run.store(1, SeqCst));
    spin_until(|| has_run.load(SeqCst) != 0);
}

fn a_user_needs_the_limit_for_real_time() {
    assert_eq!(
        [(SCHED_FIFO, 0), (SCHED_RR, 100), (SCHED_BATCH, 1), (9, 0)]
            .map(|(policy, priority)| set(0, policy, priority)),
        [Err(Errno::EINVAL); 4]
    );
    sys!(SYS_setrlimit, RLIMIT_RTPRIO, &[5u64, 5]);
    sys!(SYS_setuid, 1);
    assert_eq!([6, 5].map(|priority| set(0, SCHED_RR, priority)), [Err(Errno::EPERM), Ok(0)]);
    assert_eq!(
        [SCHED_BATCH, SCHED_IDLE, SCHED_OTHER].map(|policy| set(0, policy, 0)),
        [Ok(0), Ok(0), Err(Errno::EPERM)]
    );
}

fn a_child_can_start_afresh() {
    let attributes = || {
        let mut words = [0; 12];
        sys!(SYS_sched_getattr, 0, &raw mut words, 48, 0);
        words
    };
    let resetting = [48, SCHED_BATCH, 1, 0, -5, 0, 0, 0, 0, 0, 0, 0];
    sys!(SYS_sched_setattr, 0, &resetting, 0);
    assert_eq!(attributes(), resetting);
    fork(|| assert_eq!(attributes()[1..5], [SCHED_BATCH, 0, 0, 0])).succeeds();
}

fn running_without_sleep_meets_its_limit() {
    let child = fork(|| {
        sys!(SYS_setrlimit, RLIMIT_RTTIME, &[50_000, u64::MAX]);
        pin_at(SCHED_FIFO, 1);
        spin_until(|| false);
    });
    assert_eq!(child.wait().signal(), Some(SIGXCPU));
}
