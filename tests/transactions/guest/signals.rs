//! Signals into, out of and within a transaction.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use escrow_guest_tests::{Outsider, Test, eventually, fork, pause, sys, tests};
use libc::*;
use libtx::Flags;

use crate::support::{exists, write, *};

pub const TESTS: &[Test] = tests![
    one_from_outside_waits_for_the_commit,
    one_from_outside_waits_for_the_abort,
    a_speculative_one_arrives_inside_and_only_there,
    a_speculative_one_arrives_again_after_an_abort,
    one_between_members_arrives_at_once_and_rolls_back,
    a_held_one_misses_a_target_that_has_become_another_users,
    a_fault_is_delivered_at_once,
    sigstop_acts_at_once,
    a_fatal_one_from_outside_lets_the_commit_finish,
];

static CAUGHT: AtomicU32 = AtomicU32::new(0);

fn caught() -> u32 {
    CAUGHT.load(SeqCst)
}

fn catch_sigusr1() {
    extern "C" fn count(_: i32) {
        CAUGHT.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only updates an atomic.
    unsafe { signal(SIGUSR1, count as extern "C" fn(i32) as usize) };
}

/// A step that has an outsider send `SIGUSR1`, and then expects the handler to have run so often.
fn signalled_from_outside(times: u32) -> impl Fn() {
    catch_sigusr1();
    let (outsider, pid) = (Outsider::start(), std::process::id());
    move || {
        outsider.run(move || _ = sys!(SYS_kill, pid, SIGUSR1));
        sys!(SYS_sched_yield);
        assert_eq!(caught(), times);
    }
}

fn one_from_outside_waits_for_the_commit() {
    committed(PLAIN, signalled_from_outside(0));
    assert_eq!(caught(), 1);
}

fn one_from_outside_waits_for_the_abort() {
    aborted(PLAIN, signalled_from_outside(0));
    assert_eq!(caught(), 1);
}

fn a_speculative_one_arrives_inside_and_only_there() {
    committed(Flags::SPECULATIVE_SIGNALS, signalled_from_outside(1));
    assert_eq!(caught(), 1);
}

fn a_speculative_one_arrives_again_after_an_abort() {
    aborted(Flags::SPECULATIVE_SIGNALS | Flags::NO_USER_ROLLBACK, signalled_from_outside(1));
    assert_eq!(caught(), 2);
}

fn one_between_members_arrives_at_once_and_rolls_back() {
    catch_sigusr1();
    aborted(PLAIN, || {
        fork(|| _ = sys!(SYS_kill, std::os::unix::process::parent_id(), SIGUSR1)).succeeds();
        assert_eq!(caught(), 1);
    });
    assert_eq!(caught(), 0);
}

fn a_held_one_misses_a_target_that_has_become_another_users() {
    block(SIGUSR1);
    let target = Outsider::start();
    target.run(|| _ = sys!(SYS_setresuid, NOBODY, 0, 0));
    become_user(NOBODY);
    committed(PLAIN, || {
        target.process.signal(SIGUSR1);
        target.run(|| become_user(0));
    });
    assert!(!target.ask(|| is_pending(SIGUSR1)));
}

fn a_fault_is_delivered_at_once() {
    let owner = fork(|| {
        committed(PLAIN, || {
            write("file", "");
            // SAFETY: the instruction only raises `SIGILL`.
            unsafe { std::arch::asm!("ud2") };
        });
    });
    assert_eq!((owner.wait().signal(), exists("file")), (Some(SIGILL), false));
}

/// An outsider that has paused inside a transaction that makes a file.
fn paused_owner() -> Outsider {
    let owner = Outsider::start();
    owner.run(|| {
        committed(PLAIN, || {
            write("file", "");
            pause();
        });
    });
    owner
}

fn sigstop_acts_at_once() {
    let owner = paused_owner();
    owner.process.signal(SIGSTOP);
    let mut status = 0;
    eventually("it has stopped", || {
        sys!(SYS_wait4, owner.pid(), &raw mut status, WUNTRACED | WNOHANG, 0) != 0
    });
    assert!(WIFSTOPPED(status));
    owner.process.signal(SIGCONT);
    owner.resume();
    owner.finish();
    assert!(exists("file"));
}

fn a_fatal_one_from_outside_lets_the_commit_finish() {
    let owner = paused_owner();
    owner.process.signal(SIGTERM);
    owner.resume();
    assert_eq!((owner.process.wait().signal(), exists("file")), (Some(SIGTERM), true));
}
