//! Output is held, input is put back and modes roll back, unless the terminal is live or the transaction's own.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests};
use libc::*;
use libtx::Flags;

use crate::jobs::in_session;
use crate::pty::{Pty, modes_of, read_once};
use crate::support::*;

pub const TESTS: &[Test] = tests![
    output_is_held_until_the_commit_and_dropped_by_an_abort,
    input_is_put_back_with_its_lines,
    flushed_input_is_put_back,
    typed_keys_wait_for_the_commit,
    modes_roll_back,
    a_new_size_is_signalled_only_by_a_commit,
    members_see_their_own_output_and_their_own_close,
    a_live_terminal_keeps_everything,
    a_terminal_made_inside_works_at_once_and_is_hidden,
];

fn echoes(pty: &Pty) -> bool {
    modes_of(pty.slave.as_raw_fd()).c_lflag & ECHO != 0
}

fn output_is_held_until_the_commit_and_dropped_by_an_abort() {
    let pty = Pty::new();
    let (outsider, master) = (Outsider::start(), pty.master.as_raw_fd());
    let long = "x".repeat(100_000);
    aborted(PLAIN, || pty.print("dropped"));
    committed(PLAIN, || {
        pty.print(&long);
        assert!(!outsider.ask(move || is_readable(master)));
    });
    pty.shows(&long);
}

fn input_is_put_back_with_its_lines() {
    let pty = Pty::new();
    pty.type_keys("one\ntwo\n\x04three\n");
    committed(PLAIN, || read_once(&pty.slave));
    let rest = || assert_eq!([(); 3].map(|()| read_once(&pty.slave)), ["two\n", "", "three\n"]);
    aborted(PLAIN, rest);
    rest();
}

fn flushed_input_is_put_back() {
    let pty = Pty::new();
    pty.type_keys("line\n");
    aborted(PLAIN, || {
        sys!(SYS_ioctl, &pty.slave, TCFLSH, TCIFLUSH);
        assert_eq!(drain(&pty.slave), "");
    });
    assert_eq!(drain(&pty.slave), "line\n");
}

fn typed_keys_wait_for_the_commit() {
    let pty = Pty::new();
    aborted(PLAIN, || pty.type_keys("dropped\n"));
    committed(PLAIN, || pty.type_keys("kept\n"));
    assert_eq!(drain(&pty.slave), "kept\n");
}

fn modes_roll_back() {
    let pty = Pty::new();
    let silence = || {
        pty.change(|modes| modes.c_lflag &= !ECHO);
        assert!(!echoes(&pty));
    };
    aborted(PLAIN, silence);
    assert!(echoes(&pty));
    committed(PLAIN, silence);
    assert!(!echoes(&pty));
}

fn a_new_size_is_signalled_only_by_a_commit() {
    in_session(|pty| {
        block(SIGWINCH);
        let resize = || _ = sys!(SYS_ioctl, &pty.master, TIOCSWINSZ, &[24_u16, 80, 0, 0]);
        aborted(PLAIN, resize);
        assert!(!is_pending(SIGWINCH));
        // The same size twice would send no signal, so this also shows that the first rolled back.
        committed(PLAIN, resize);
        assert!(is_pending(SIGWINCH));
    });
}

fn members_see_their_own_output_and_their_own_close() {
    let pty = Pty::new();
    aborted(PLAIN, || {
        pty.print("inside");
        sys!(SYS_close, &pty.slave);
        pty.shows("inside");
        assert_eq!(errno((&pty.master).read(&mut [0])), Some(Errno::EIO));
    });
    assert!(!is_readable(pty.master.as_raw_fd()));
}

fn a_live_terminal_keeps_everything() {
    let pty = Pty::new();
    pty.type_keys("taken\n");
    aborted(Flags::LIVE_STDIO, || {
        read_once(&pty.slave);
        pty.print("shown");
        pty.change(|modes| modes.c_lflag &= !ECHO);
    });
    assert_eq!([drain(&pty.slave), drain(&pty.master)], ["", "taken\r\nshown"]);
    assert!(!echoes(&pty));
}

fn a_terminal_made_inside_works_at_once_and_is_hidden() {
    let (outsider, before) = (Outsider::start(), names("/dev/pts").len());
    aborted(PLAIN, || {
        let pty = Pty::new();
        assert!(outsider.ask(move || names("/dev/pts").len() == before));
        let shell = fork(|| {
            pty.control();
            pty.print(&read_once(&pty.slave));
            read_once(&pty.slave);
        });
        pty.type_keys("hi\n");
        pty.shows("hi\r\nhi\r\n");
        pty.type_keys("\x03");
        assert_eq!(shell.wait().signal(), Some(SIGINT));
    });
    assert_eq!(names("/dev/pts").len(), before);
}
