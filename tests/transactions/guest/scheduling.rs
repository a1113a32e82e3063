//! Real-time threads, restartable sequences and CPU time, in and beside a transaction.

use escrow_guest_tests::events::{block_signals, take_signal};
use escrow_guest_tests::{Outsider, Test, rseq, sys, tests};
use libc::*;
use libtx::{Cause, Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    a_real_time_thread_beats_any_niceness,
    an_abort_leaves_the_cpu_number_right,
    a_timer_on_cpu_time_signals_members_and_rolls_back
];

fn a_real_time_thread_beats_any_niceness() {
    let rival = Outsider::start();
    rival.run(|| _ = sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, &[1]));
    sys!(SYS_setpriority, PRIO_PROCESS, 0, -20);
    raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    lose_to(&rival);
    assert!(raw::xend().is_err() && last_cause() == Cause::Conflict);
    rival.finish();
}

fn an_abort_leaves_the_cpu_number_right() {
    let (pid, outsider) = (std::process::id(), Outsider::start());
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64]);
    aborted(PLAIN, || {
        outsider.run(move || _ = sys!(SYS_sched_setaffinity, pid, 8, &[2u64]));
        escrow_guest_tests::eventually("it has moved", || rseq::cpu() == 1);
    });
    assert_eq!(rseq::cpu(), 1);
}

fn a_timer_on_cpu_time_signals_members_and_rolls_back() {
    block_signals(&[SIGPROF]);
    aborted(PLAIN, || {
        sys!(SYS_setitimer, ITIMER_PROF, &[0, 1000, 0, 1000i64], 0);
        while take_signal(SIGPROF, 0).is_none() {}
    });
    let mut left = [1i64; 4];
    sys!(SYS_getitimer, ITIMER_PROF, &raw mut left);
    assert_eq!((left, is_pending(SIGPROF)), ([0; 4], false));
}
