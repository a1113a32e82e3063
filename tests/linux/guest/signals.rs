//! The signals that an exit sends reach nobody who did not ask for them, or whom the sender may not signal.

use std::ffi::CStr;
use std::fs::{self, Permissions};
use std::io::{Read, pipe};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::parent_id;
use std::process::{exit, id};

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_parent_gets_the_exit_signal_that_it_chose,
    a_sibling_inherits_the_callers_exit_signal,
    clone3_refuses_an_exit_signal_for_a_sibling_or_a_thread,
    a_parent_that_has_run_exec_gets_sigchld,
    exec_resets_the_exit_signal,
    a_change_of_rights_clears_the_parent_death_signal,
    the_parent_death_signal_takes_the_right_to_signal,
];

const USER: u32 = 1234;
const WATCHED: u64 = 1 << (SIGUSR1 - 1) | 1 << (SIGUSR2 - 1) | 1 << (SIGCHLD - 1);

/// Does what the program that this one has replaced asks for, if that is what it was started for.
pub fn serve_as_new_image() {
    match std::env::args().next().as_deref() {
        Some("exit-signals") => assert_eq!(signals_of_exits(1), [SIGCHLD]),
        Some("death-signal") => exit(death_signal()),
        _ => return,
    }
    exit(0);
}

fn exec(program: &CStr, order: &CStr) {
    sys!(SYS_execve, program, &[order.as_ptr(), std::ptr::null()], &[0usize]);
}

/// Blocks the watched signals, and forks with `flags`.
fn clone_with(flags: i32, body: impl FnOnce()) {
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &[WATCHED], 0, 8);
    if sys!(SYS_clone, flags, 0, 0, 0, 0) == 0 {
        body();
        sys!(SYS_exit_group, 0);
    }
}

/// Reaps `count` children, and takes the watched signals that are pending.
fn signals_of_exits(count: usize) -> Vec<i32> {
    (0..count).for_each(|_| _ = sys!(SYS_wait4, -1, 0, __WALL, 0));
    let take = || try_sys!(SYS_rt_sigtimedwait, &[WATCHED], 0, &[0i64; 2], 8).ok();
    std::iter::from_fn(take).map(|signal| signal as i32).collect()
}

fn death_signal() -> i32 {
    let mut signal = 0;
    sys!(SYS_prctl, PR_GET_PDEATHSIG, &raw mut signal);
    signal
}

fn a_parent_gets_the_exit_signal_that_it_chose() {
    clone_with(SIGUSR1, || {});
    assert_eq!(signals_of_exits(1), [SIGUSR1]);
}

fn a_sibling_inherits_the_callers_exit_signal() {
    clone_with(SIGUSR2, || {
        sys!(SYS_setuid, USER);
        clone_with(CLONE_PARENT | SIGUSR1, || {});
    });
    assert_eq!(signals_of_exits(2), [SIGUSR2]);
}

fn clone3_refuses_an_exit_signal_for_a_sibling_or_a_thread() {
    for flags in [CLONE_PARENT, CLONE_THREAD | CLONE_SIGHAND | CLONE_VM] {
        let arguments = [flags as u64, 0, 0, 0, SIGUSR1 as u64, 0, 0, 0];
        assert_eq!(try_sys!(SYS_clone3, &arguments, 64), Err(Errno::EINVAL));
    }
}

fn a_parent_that_has_run_exec_gets_sigchld() {
    clone_with(SIGUSR1, || {
        let command = format!("/proc/{}/cmdline", parent_id());
        eventually("the program runs", || fs::read(&command).unwrap().starts_with(b"exit-signals"));
    });
    exec(c"/proc/self/exe", c"exit-signals");
}

fn exec_resets_the_exit_signal() {
    clone_with(SIGUSR1, || exec(c"/bin/true", c"true"));
    assert_eq!(signals_of_exits(1), [SIGCHLD]);
}

fn a_change_of_rights_clears_the_parent_death_signal() {
    for (name, mode) in [("plain", 0o755), ("setuid", 0o4755)] {
        fs::copy("/proc/self/exe", name)
            .and(fs::set_permissions(name, Permissions::from_mode(mode)))
            .unwrap();
    }
    let after = |real: u32, change: fn()| {
        let child = fork(|| {
            sys!(SYS_setresuid, real, USER, real);
            sys!(SYS_prctl, PR_SET_PDEATHSIG, SIGUSR1);
            change();
            exit(death_signal());
        });
        child.wait().code().unwrap()
    };
    assert_eq!(after(USER, || exec(c"./plain", c"death-signal")), SIGUSR1);
    assert_eq!(after(USER, || exec(c"./setuid", c"death-signal")), 0);
    assert_eq!(after(0, || exec(c"./setuid", c"death-signal")), 0);
    assert_eq!(after(0, || _ = sys!(SYS_setuid, 0)), 0);
}

fn the_parent_death_signal_takes_the_right_to_signal() {
    let reaches_roots_child = |user: u32| {
        let ((mut is_ready, ready), (mut answers, answer)) = (pipe().unwrap(), pipe().unwrap());
        let parent = fork(|| {
            let parent = id();
            clone_with(SIGCHLD, || {
                sys!(SYS_prctl, PR_SET_PDEATHSIG, SIGUSR1);
                sys!(SYS_write, &ready, c"!", 1);
                eventually("the parent is gone", || try_sys!(SYS_kill, parent, 0).is_err());
                sys!(SYS_write, &answer, &[u8::from(signals_of_exits(0) == [SIGUSR1])], 1);
            });
            is_ready.read_exact(&mut [0]).unwrap();
            sys!(SYS_setuid, user);
        });
        parent.succeeds();
        let mut has_come = [0];
        answers.read_exact(&mut has_come).unwrap();
        has_come == [1]
    };
    assert_eq!([0, USER].map(reaches_roots_child), [true, false]);
}
