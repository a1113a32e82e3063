//! An abort takes a filter away only along with the code that ran under it.

use std::sync::mpsc;
use std::thread;

use escrow_guest_tests::seccomp::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, tests, try_sys};
use libc::*;
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    an_abort_keeps_the_filters_from_before,
    a_retry_starts_without_the_last_attempts_filter,
    code_that_outlasts_an_abort_keeps_its_filter_and_gains_no_privileges,
    a_member_cannot_filter_a_thread_outside,
];

fn refusal() -> Option<Errno> {
    try_sys!(SYS_getppid).err()
}

fn an_abort_keeps_the_filters_from_before() {
    answer(SYS_getppid, fail_with(EDOM));
    aborted(PLAIN, || {
        answer(SYS_getppid, fail_with(ERANGE));
        assert_eq!(refusal(), Some(Errno::ERANGE));
    });
    assert_eq!(refusal(), Some(Errno::EDOM));
}

fn a_retry_starts_without_the_last_attempts_filter() {
    let attempt = xbegin(PLAIN).unwrap();
    assert_eq!(refusal(), None);
    answer(SYS_getppid, fail_with(EDOM));
    if attempt == 0 {
        raw::xabort(false).unwrap();
    }
    raw::xend().unwrap();
    assert_eq!((attempt, refusal()), (1, Some(Errno::EDOM)));
}

fn code_that_outlasts_an_abort_keeps_its_filter_and_gains_no_privileges() {
    aborted(Flags::NO_USER_ROLLBACK, forbid_new_privileges);
    assert!(!has_no_new_privileges(), "by itself the setting rolls back");
    aborted(Flags::NO_USER_ROLLBACK, || {
        assert_eq!(install(&[ALLOW], 0), Err(Errno::EACCES));
        forbid_new_privileges();
        answer(SYS_getppid, fail_with(EDOM));
    });
    assert_eq!((refusal(), has_no_new_privileges()), (Some(Errno::EDOM), true));
}

fn a_member_cannot_filter_a_thread_outside() {
    forbid_new_privileges();
    let (done, is_done) = mpsc::channel::<()>();
    let outsider = thread::spawn(move || is_done.recv().map(|()| refusal()));
    committed(Flags::NO_USER_ROLLBACK | Flags::ERROR_UNSUPPORTED, || {
        let filter = on_word(0, SYS_getppid as u32, fail_with(EDOM));
        assert_eq!(install(&filter, SECCOMP_FILTER_FLAG_TSYNC), Err(Errno::ENOTXSUPPORT));
    });
    done.send(()).unwrap();
    assert_eq!(outsider.join().unwrap(), Ok(None));
}
