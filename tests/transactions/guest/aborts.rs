//! Where the thread that began a transaction goes on after each kind of abort.

use std::fs;

use escrow_abi::tx::SYS_XEND;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, tests, try_sys};
use libtx::{Cause, Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    an_abort_restores_the_avx_registers,
    xabort_0_restarts_and_counts_the_attempts,
    a_lost_conflict_restarts_and_names_the_winner_and_the_path,
    a_thread_that_makes_no_calls_is_restarted_too,
    no_auto_retry_cancels_after_xabort_0,
    no_auto_retry_cancels_after_a_lost_conflict,
    xabort_1_cancels,
    an_unsupported_call_gives_enotxsupport_and_is_named,
    no_user_rollback_goes_on_after_xabort,
    no_user_rollback_fails_calls_until_xend,
    no_user_rollback_fails_calls_until_xabort,
    no_user_rollback_fails_calls_after_an_unsupported_one,
];

fn xabort_0_restarts_and_counts_the_attempts() {
    let attempt = xbegin(PLAIN).unwrap();
    assert_eq!(status().attempt as usize, attempt);
    write(&format!("attempt{attempt}"), "");
    if attempt < 3 {
        raw::xabort(false).unwrap();
    }
    raw::xend().unwrap();
    assert_eq!(names("."), ["attempt3"]);
}

fn a_lost_conflict_restarts_and_names_the_winner_and_the_path() {
    let rival = rival();
    if xbegin(PLAIN).unwrap() == 0 {
        write("first attempt", "");
        lose_to(&rival);
        unreachable!("the loser went on");
    }
    rival.finish();
    raw::xend().unwrap();
    assert_eq!((names("."), read(CONTESTED)), (vec![CONTESTED.into()], "rival".into()));
    let abort = raw::last_abort().unwrap();
    assert_eq!((abort.cause, abort.pid), (Cause::Conflict, Some(rival.pid())));
    assert_eq!(abort.subject, fs::canonicalize(CONTESTED).unwrap());
}

fn a_thread_that_makes_no_calls_is_restarted_too() {
    let rival = rival();
    if xbegin(Flags::NO_AUTO_RETRY).is_ok() {
        write(CONTESTED, "loser");
        rival.begin(|| write(CONTESTED, "rival"));
        loop {
            std::hint::spin_loop();
        }
    }
    assert_eq!(last_cause(), Cause::Conflict);
}

/// What `xbegin` gives after `abort` has ended the first attempt, which has made a file.
#[track_caller]
fn second_return(flags: Flags, abort: impl FnOnce()) -> Result<usize, Errno> {
    let outcome = xbegin(flags);
    if outcome == Ok(0) {
        write("file", "");
        abort();
        unreachable!("the first attempt went on");
    }
    assert!(!is_inside() && !exists("file"), "{outcome:?}");
    outcome
}

fn no_auto_retry_cancels_after_xabort_0() {
    assert_eq!(second_return(Flags::NO_AUTO_RETRY, || raw::xabort(false).unwrap()), Err(Errno::ECANCELED));
}

fn no_auto_retry_cancels_after_a_lost_conflict() {
    let rival = rival();
    assert_eq!(second_return(Flags::NO_AUTO_RETRY, || lose_to(&rival)), Err(Errno::ECANCELED));
    assert_eq!(last_cause(), Cause::Conflict);
}

fn xabort_1_cancels() {
    assert_eq!(second_return(PLAIN, || raw::xabort(true).unwrap()), Err(Errno::ECANCELED));
    assert_eq!(last_cause(), Cause::Requested);
}

fn an_unsupported_call_gives_enotxsupport_and_is_named() {
    let tomorrow = clock() + DAY;
    assert_eq!(second_return(PLAIN, || _ = set_clock(tomorrow)), Err(Errno::ENOTXSUPPORT));
    let abort = raw::last_abort().unwrap();
    assert_eq!((abort.cause, abort.pid), (Cause::Unsupported, Some(std::process::id())));
    assert_eq!((abort.subject, clock() < tomorrow), ("clock_settime".into(), true));
}

fn no_user_rollback_goes_on_after_xabort() {
    for no_restart in [false, true] {
        assert_eq!(xbegin(Flags::NO_USER_ROLLBACK), Ok(0));
        write("file", "");
        raw::xabort(no_restart).unwrap();
        assert!(!is_inside() && !exists("file"));
    }
}

/// Begins under `NO_USER_ROLLBACK`, is aborted by `abort`, and finds that nothing runs unprotected.
fn linger_after(abort: impl FnOnce()) {
    write("old", "");
    let mut old = open("old");
    xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    write("early", "");
    abort();
    assert_eq!(errno(fs::write("late", "")), Some(Errno::ECANCELED));
    assert_eq!(errno(fs::metadata("old")), Some(Errno::ECANCELED));
    assert_eq!(errno(std::io::Write::write(&mut old, b"late")), Some(Errno::ECANCELED));
}

fn assert_nothing_is_left() {
    assert!(!is_inside() && !exists("early") && !exists("late"));
    assert_eq!(read("old"), "");
}

fn no_user_rollback_fails_calls_until_xend() {
    let rival = rival();
    linger_after(|| lose_to(&rival));
    assert_eq!(try_sys!(SYS_XEND.into()), Err(Errno::ECANCELED));
    assert_nothing_is_left();
}

fn no_user_rollback_fails_calls_until_xabort() {
    let rival = rival();
    linger_after(|| lose_to(&rival));
    raw::xabort(false).unwrap();
    assert_nothing_is_left();
    assert_eq!(last_cause(), Cause::Conflict);
}

fn no_user_rollback_fails_calls_after_an_unsupported_one() {
    linger_after(|| assert!(set_clock(0).is_err()));
    assert_eq!(try_sys!(SYS_XEND.into()), Err(Errno::ECANCELED));
    assert_nothing_is_left();
    assert_eq!(last_cause(), Cause::Unsupported);
}

fn an_abort_restores_the_avx_registers() {
    use escrow_abi::tx::{SYS_XABORT, SYS_XBEGIN};
    use escrow_guest_tests::avx::across_call;
    let (result, upper) = across_call(5, SYS_XBEGIN.into(), [0; 2]);
    if result == 0 {
        across_call(6, SYS_XABORT.into(), [1, 0]);
    }
    assert_eq!((result, upper), (-i64::from(libc::ECANCELED), 5));
}
