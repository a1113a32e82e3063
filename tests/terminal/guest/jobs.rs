//! Controlling terminals, the foreground, and orphaned groups.

use std::fs::{self, File};
use std::io::{Read, pipe};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Child, Test, eventually, fork, sys, tests, try_sys};
use libc::*;

use crate::pty::{Pty, open_terminal, read_once};
use crate::support::{block, errno, exists, is_pending, read, write};

pub const TESTS: &[Test] = tests![
    a_leader_gets_the_first_terminal_that_it_opens,
    a_terminal_has_one_session_and_can_be_given_up,
    keys_and_a_new_size_signal_the_foreground,
    a_background_read_stops_until_the_job_is_in_front,
    a_background_job_stops_for_modes_and_with_tostop_for_output,
    an_orphaned_job_gets_errors_and_does_not_stop,
    a_stopped_job_is_hung_up_when_it_is_orphaned,
    a_hang_up_reaches_the_leader_and_then_the_foreground,
];

/// Runs `body` as the leader of a session with a new terminal.
pub fn in_session(body: impl FnOnce(&Pty)) {
    let pty = Pty::new();
    fork(|| {
        pty.control();
        body(&pty);
    })
    .succeeds();
}

fn in_background(body: impl FnOnce()) -> Child {
    let job = fork(|| {
        sys!(SYS_setpgid, 0, 0);
        body();
    });
    sys!(SYS_setpgid, job.pid, job.pid);
    job
}

fn stop_signal(job: Child) -> Option<i32> {
    let mut status = 0;
    sys!(SYS_wait4, job.pid, &raw mut status, WUNTRACED, 0);
    WIFSTOPPED(status).then(|| WSTOPSIG(status))
}

fn await_signal(signal: i32) {
    eventually("the signal comes", || is_pending(signal));
}

/// The terminal's device and its foreground group.
fn terminal_in_proc() -> (i64, i64) {
    let stat = read("/proc/self/stat");
    let field = |index| stat.rsplit_once(") ").unwrap().1.split(' ').nth(index).unwrap().parse().unwrap();
    (field(4), field(5))
}

fn a_leader_gets_the_first_terminal_that_it_opens() {
    let pty = Pty::new();
    fork(|| {
        let session = sys!(SYS_setsid);
        open_terminal(&pty.path).unwrap();
        assert_eq!((errno(open_terminal("/dev/tty")), terminal_in_proc()), (Some(Errno::ENXIO), (0, -1)));
        let device = File::open(&pty.path).unwrap().metadata().unwrap().rdev();
        assert_eq!(terminal_in_proc(), (device as i64, session as i64));
        fs::write("/dev/tty", "mine").unwrap();
    })
    .succeeds();
    pty.shows("mine");
}

fn a_terminal_has_one_session_and_can_be_given_up() {
    in_session(|pty| {
        fork(|| {
            sys!(SYS_ioctl, &pty.slave, TIOCNOTTY);
            assert_eq!(errno(open_terminal("/dev/tty")), Some(Errno::ENXIO));
            sys!(SYS_setsid);
            assert_eq!(try_sys!(SYS_ioctl, &pty.slave, TIOCSCTTY, 0), Err(Errno::EPERM));
        })
        .succeeds();
        assert_eq!(
            try_sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[sys!(SYS_getppid) as i32]),
            Err(Errno::EPERM)
        );
        block(SIGHUP);
        sys!(SYS_ioctl, &pty.slave, TIOCNOTTY);
        assert!(is_pending(SIGHUP));
        assert_eq!(errno(open_terminal("/dev/tty")), Some(Errno::ENXIO));
    });
}

fn keys_and_a_new_size_signal_the_foreground() {
    in_session(|pty| {
        let bystander = in_background(|| _ = try_sys!(SYS_pause));
        for (key, signal) in [("\x03", SIGINT), ("\x1c", SIGQUIT), ("\x1a", SIGTSTP)] {
            block(signal);
            pty.type_keys(key);
            await_signal(signal);
        }
        block(SIGWINCH);
        sys!(SYS_ioctl, &pty.master, TIOCSWINSZ, &[0_u16; 4]);
        assert!(!is_pending(SIGWINCH));
        sys!(SYS_ioctl, &pty.master, TIOCSWINSZ, &[24_u16, 80, 0, 0]);
        assert!(is_pending(SIGWINCH));
        bystander.signal(SIGKILL);
        assert_eq!(bystander.wait().signal(), Some(SIGKILL));
    });
}

fn a_background_read_stops_until_the_job_is_in_front() {
    in_session(|pty| {
        pty.type_keys("line\n");
        let deaf = in_background(|| {
            block(SIGTTIN);
            assert_eq!(errno((&pty.slave).read(&mut [0])), Some(Errno::EIO));
        });
        deaf.succeeds();
        let job = in_background(|| assert_eq!(read_once(&pty.slave), "line\n"));
        assert_eq!(stop_signal(job), Some(SIGTTIN));
        sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[job.pid]);
        job.signal(SIGCONT);
        job.succeeds();
    });
}

fn a_background_job_stops_for_modes_and_with_tostop_for_output() {
    in_session(|pty| {
        in_background(|| pty.print("free")).succeeds();
        assert_eq!(stop_signal(in_background(|| pty.change(|_| {}))), Some(SIGTTOU));
        pty.change(|modes| modes.c_lflag |= TOSTOP);
        assert_eq!(stop_signal(in_background(|| pty.print("held"))), Some(SIGTTOU));
        let deaf = in_background(|| {
            block(SIGTTOU);
            pty.print(" deaf");
        });
        deaf.succeeds();
        pty.shows("free deaf");
    });
}

fn an_orphaned_job_gets_errors_and_does_not_stop() {
    in_session(|pty| {
        // A leader's own group is orphaned.
        sys!(SYS_kill, 0, SIGTSTP);
        let job = in_background(|| _ = try_sys!(SYS_pause));
        sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[job.pid]);
        assert_eq!(errno((&pty.slave).read(&mut [0])), Some(Errno::EIO));
        assert_eq!(try_sys!(SYS_ioctl, &pty.slave, TCFLSH, TCIFLUSH), Err(Errno::EIO));
    });
}

fn a_stopped_job_is_hung_up_when_it_is_orphaned() {
    in_session(|_| {
        let job = in_background(|| {
            block(SIGHUP);
            sys!(SYS_kill, 0, SIGSTOP);
            await_signal(SIGHUP);
            write("hung up", "");
        });
        assert_eq!(stop_signal(job), Some(SIGSTOP));
    });
    eventually("the job goes on", || exists("hung up"));
}

fn a_hang_up_reaches_the_leader_and_then_the_foreground() {
    let (pty, (mut started, starting)) = (Pty::new(), pipe().unwrap());
    let leader = fork(|| {
        sys!(SYS_close, pty.master.as_raw_fd());
        pty.control();
        block(SIGHUP);
        let job = in_background(|| {
            await_signal(SIGHUP);
            write("hung up", "");
        });
        sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[job.pid]);
        sys!(SYS_write, &starting, c"!", 1);
        await_signal(SIGHUP);
        assert!(!exists("hung up"));
    });
    started.read_exact(&mut [0]).unwrap();
    drop(pty);
    leader.succeeds();
    eventually("the job hears of it", || exists("hung up"));
}
