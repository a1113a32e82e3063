//! File locks take effect at once, and an abort releases those that were taken inside.

use std::fs::File;

use escrow_guest_tests::events::{HOUR, block_signals, take_signal};
use escrow_guest_tests::{Outsider, Test, sys, tests, try_sys};
use libc::{
    F_GETLEASE, F_OFD_SETLK, F_SETLEASE, F_SETLK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_NB, LOCK_UN, SIGIO,
    SYS_fcntl, SYS_flock, flock,
};
use libtx::{Cause, Flags};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    an_outsider_breaks_a_lease_of_a_transaction,
    flock_acts_at_once_and_an_abort_releases_it,
    a_record_lock_acts_at_once_and_an_abort_releases_it,
    a_description_lock_acts_at_once_and_an_abort_releases_it,
    a_transaction_that_waits_for_the_lock_of_its_waiter_loses,
    an_abort_gives_a_lock_back_unless_another_has_taken_it,
];

fn try_flock(file: &File) -> bool {
    try_sys!(SYS_flock, file, LOCK_EX | LOCK_NB).is_ok()
}

fn try_record_lock(file: &File, command: i32) -> bool {
    let whole = flock { l_type: F_WRLCK as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    try_sys!(SYS_fcntl, file, command, &raw const whole).is_ok()
}

fn exercise(try_lock: fn(&File) -> bool) {
    write("file", "");
    let outsider = Outsider::start();
    let is_free = || outsider.ask(move || try_lock(&open("file")));
    let file = open("file");
    let lock = || assert!(try_lock(&file) && !is_free());
    aborted(PLAIN, lock);
    assert!(is_free(), "the abort kept the lock");
    committed(PLAIN, lock);
    assert!(!is_free(), "the commit dropped the lock");
    aborted(PLAIN, || {});
    assert!(!is_free(), "an abort dropped an older lock");
}

fn flock_acts_at_once_and_an_abort_releases_it() {
    exercise(try_flock);
}

fn a_record_lock_acts_at_once_and_an_abort_releases_it() {
    exercise(|file| try_record_lock(file, F_SETLK));
}

fn a_description_lock_acts_at_once_and_an_abort_releases_it() {
    exercise(|file| try_record_lock(file, F_OFD_SETLK));
}

fn a_transaction_that_waits_for_the_lock_of_its_waiter_loses() {
    write("lock", "");
    let holder = Outsider::start();
    holder.run(|| {
        let lock = open("lock");
        assert!(try_flock(&lock));
        escrow_guest_tests::pause();
        write("file", "outside");
    });
    if xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        write("file", "inside");
        holder.resume();
        sys!(SYS_flock, &open("lock"), LOCK_EX);
        unreachable!("the holder did not wait");
    }
    holder.finish();
    assert_eq!((last_cause(), read("file").as_str()), (Cause::Deadlock, "outside"));
}

fn an_abort_gives_a_lock_back_unless_another_has_taken_it() {
    write("file", "");
    let outsider = Outsider::start();
    let file = open("file");
    assert!(try_flock(&file));
    aborted(PLAIN, || _ = sys!(SYS_flock, &file, LOCK_UN));
    assert!(!outsider.ask(|| try_flock(&open("file"))), "the abort lost the lock");

    aborted(PLAIN, || {
        sys!(SYS_flock, &file, LOCK_UN);
        outsider.run(|| {
            let own = open("file");
            assert!(try_flock(&own));
            escrow_guest_tests::pause();
            assert!(try_flock(&own), "the abort took the lock away");
        });
    });
    assert!(!try_flock(&file));
    outsider.resume();
    outsider.finish();
}

fn an_outsider_breaks_a_lease_of_a_transaction() {
    block_signals(&[SIGIO]);
    write("leased", "");
    let outsider = Outsider::start();
    let file = std::fs::File::open("leased").unwrap();
    aborted(PLAIN, || {
        sys!(SYS_fcntl, &file, F_SETLEASE, F_WRLCK);
        outsider.begin(|| _ = read("leased"));
        assert!(take_signal(SIGIO, HOUR).is_some() && !outsider.is_done());
    });
    outsider.finish();
    assert_eq!(sys!(SYS_fcntl, &file, F_GETLEASE), F_UNLCK as usize);
}
