//! The versioned state of a process: who may change it, and which version the kernel acts on.

use std::fs::File;
use std::process::id as pid;

use escrow_guest_tests::events::{HOUR, schedule, timer};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, fork, pause, sys, tests, try_sys};
use libc::*;
use libtx::{Flags, raw};

use crate::support::{read, *};

pub const TESTS: &[Test] = tests![
    a_users_abort_leaves_what_root_has_set,
    a_limit_binds_members_at_once_and_others_at_the_commit,
    the_scheduler_follows_the_threads_own_version,
    a_timer_that_was_stopped_is_silent_until_an_abort,
    a_timer_that_was_set_goes_on_after_the_commit,
    a_user_cannot_signal_root_in_disguise,
    a_zombie_is_gone_for_members_first,
    a_stop_can_be_waited_for_again_after_an_abort,
    processes_forked_inside_pin_nothing,
    a_prepared_transaction_can_still_set_handlers_and_alarms,
    a_cancelled_thread_can_still_ask_for_its_limits,
];

const MILLISECOND: i64 = 1_000_000;

fn limit_of(pid: u32, resource: u32) -> [u64; 2] {
    let mut limit = [0; 2];
    sys!(SYS_prlimit64, pid, resource, 0, &raw mut limit);
    limit
}

fn a_users_abort_leaves_what_root_has_set() {
    let user = Outsider::start();
    user.run(|| {
        become_user(NOBODY);
        raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
        sys!(SYS_setrlimit, RLIMIT_NOFILE, &[1000u64; 2]);
        sys!(SYS_setpriority, PRIO_PROCESS, 0, 1);
        pause();
        raw::xabort(true).unwrap();
    });
    sys!(SYS_prlimit64, user.pid(), RLIMIT_NOFILE, &[50u64; 2], 0);
    sys!(SYS_setpriority, PRIO_PROCESS, user.pid(), 19);
    user.resume();
    user.finish();
    let nice = 20 - sys!(SYS_getpriority, PRIO_PROCESS, user.pid());
    assert_eq!((limit_of(user.pid(), RLIMIT_NOFILE), nice), ([50; 2], 19));
}

fn a_limit_binds_members_at_once_and_others_at_the_commit() {
    let target = Outsider::start();
    let can_grow =
        || File::create("file").is_ok_and(|file| try_sys!(SYS_pwrite64, &file, c"!", 1, 100).is_ok());
    target.run(|| block(SIGXFSZ));
    committed(PLAIN, || {
        sys!(SYS_prlimit64, target.pid(), RLIMIT_FSIZE, &[10u64; 2], 0);
        assert!(target.ask(can_grow));
    });
    assert!(!target.ask(can_grow));
    block(SIGXFSZ);
    aborted(PLAIN, || {
        sys!(SYS_setrlimit, RLIMIT_FSIZE, &[10u64; 2]);
        assert!(!can_grow());
    });
    assert!(can_grow());
}

fn the_scheduler_follows_the_threads_own_version() {
    let (move_to, cpu) = (
        |cpu: u32| _ = sys!(SYS_sched_setaffinity, 0, 8, &[1u64 << cpu]),
        || {
            let mut cpu = 0u32;
            sys!(SYS_sched_yield);
            sys!(SYS_getcpu, &raw mut cpu, 0, 0);
            cpu
        },
    );
    move_to(0);
    aborted(PLAIN, || {
        move_to(1);
        assert_eq!(cpu(), 1);
    });
    assert_eq!(cpu(), 0);
    committed(PLAIN, || move_to(1));
    assert_eq!(cpu(), 1);
}

/// Sleeps for many periods of a timer that expires each millisecond.
fn outlast_a_period() {
    let witness = timer(SIGUSR2);
    sys!(SYS_timer_settime, witness, 0, &schedule(20 * MILLISECOND, 0), 0);
    sys!(SYS_rt_sigtimedwait, &signal_set(SIGUSR2), 0, 0, 8);
}

fn take(signal: i32) {
    while try_sys!(SYS_rt_sigtimedwait, &signal_set(signal), 0, &[0i64; 2], 8).is_ok() {}
}

fn a_timer_that_was_stopped_is_silent_until_an_abort() {
    [SIGALRM, SIGUSR2].into_iter().for_each(block);
    // On one CPU, no expiry is under way while the thread runs.
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64]);
    sys!(SYS_setitimer, ITIMER_REAL, &[0i64, 1000, 0, 1000], 0);
    let stop = || {
        sys!(SYS_alarm, 0);
        take(SIGALRM);
        outlast_a_period();
        assert!(!is_pending(SIGALRM));
    };
    aborted(PLAIN, stop);
    take(SIGALRM);
    eventually("it runs again", || is_pending(SIGALRM));
    committed(PLAIN, stop);
    outlast_a_period();
    assert!(!is_pending(SIGALRM));
}

fn a_timer_that_was_set_goes_on_after_the_commit() {
    block(SIGUSR1);
    let id = timer(SIGUSR1);
    sys!(SYS_timer_settime, id, 0, &schedule(HOUR, 0), 0);
    committed(PLAIN, || sys!(SYS_timer_settime, id, 0, &schedule(MILLISECOND, MILLISECOND), 0));
    for _ in 0..3 {
        sys!(SYS_rt_sigtimedwait, &signal_set(SIGUSR1), 0, &[20i64, 0], 8);
    }
}

/// The member is root in one version and not in the other, and either may be the one that lasts.
fn a_user_cannot_signal_root_in_disguise() {
    let (user, own) = (Outsider::start(), pid());
    user.run(|| become_user(NOBODY));
    let may_signal = || user.ask(move || try_sys!(SYS_kill, own, 0).is_ok());
    aborted(PLAIN, || {
        become_user(NOBODY);
        assert!(!may_signal());
    });
    sys!(SYS_setresuid, NOBODY, 0, 0);
    assert!(may_signal());
    aborted(PLAIN, || {
        become_user(0);
        assert!(!may_signal());
    });
}

fn a_zombie_is_gone_for_members_first() {
    let (outsider, child) = (Outsider::start(), fork(|| {}));
    let is_there = move || {
        let is_listed = names("/proc").contains(&child.pid.to_string());
        assert_eq!(
            [exists(&format!("/proc/{}", child.pid)), try_sys!(SYS_kill, child.pid, 0).is_ok()],
            [is_listed; 2]
        );
        is_listed
    };
    let reap = || {
        child.succeeds();
        assert!(!is_there() && outsider.ask(is_there));
    };
    aborted(PLAIN, reap);
    committed(PLAIN, reap);
    assert!(!outsider.ask(is_there));
}

fn a_stop_can_be_waited_for_again_after_an_abort() {
    let outsider = Outsider::start();
    let child = outsider.process;
    child.signal(SIGSTOP);
    let wait_for_stop = || {
        assert_eq!(sys!(SYS_wait4, child.pid, 0, WUNTRACED, 0), child.pid as usize);
        assert_eq!(sys!(SYS_wait4, child.pid, 0, WUNTRACED | WNOHANG, 0), 0);
    };
    aborted(PLAIN, wait_for_stop);
    committed(PLAIN, wait_for_stop);
    assert_eq!(sys!(SYS_wait4, child.pid, 0, WUNTRACED | WNOHANG, 0), 0);
}

fn processes_forked_inside_pin_nothing() {
    let change_everything = || {
        sys!(SYS_setsid);
        sys!(SYS_setrlimit, RLIMIT_NOFILE, &[100u64; 2]);
        sys!(SYS_setpriority, PRIO_PROCESS, 0, 1);
        sys!(SYS_rt_sigaction, SIGUSR2, &[SIG_IGN, 0, 0, 0], 0, 8);
        sys!(SYS_prctl, PR_SET_NAME, c"new");
        sys!(SYS_alarm, 1000);
        become_user(NOBODY);
    };
    let objects = || -> usize {
        let (table, start) = (read("/proc/tx/active"), format!("transaction {} ", status().id));
        let own = table.lines().find(|line| line.starts_with(&start)).unwrap();
        own.split(' ').find_map(|field| field.strip_prefix("objects=")).unwrap().parse().unwrap()
    };
    committed(PLAIN, || {
        let before = objects();
        (0..100).for_each(|_| fork(change_everything).succeeds());
        // It may use a few of its own, as when it faults in a page of the program.
        let gained = objects() - before;
        assert!(gained < 12, "100 forks pinned {gained} objects");
    });
}

fn a_prepared_transaction_can_still_set_handlers_and_alarms() {
    committed(PLAIN, || {
        raw::prepare().unwrap();
        sys!(SYS_rt_sigaction, SIGALRM, &[SIG_IGN, 0, 0, 0], 0, 8);
        sys!(SYS_alarm, 1000);
    });
    assert_ne!(sys!(SYS_alarm, 0), 0);
}

fn a_cancelled_thread_can_still_ask_for_its_limits() {
    let (rival, before, mut limit) = (rival(), limit_of(0, RLIMIT_NOFILE), [0; 2]);
    xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    sys!(SYS_setrlimit, RLIMIT_NOFILE, &[100u64; 2]);
    lose_to(&rival);
    let outcomes = [try_sys!(SYS_getrlimit, RLIMIT_NOFILE, &raw mut limit), try_sys!(SYS_setpgid, 0, 0)];
    raw::xabort(true).unwrap();
    assert_eq!((outcomes, limit), ([Ok(0), Err(Errno::ECANCELED)], before));
}
