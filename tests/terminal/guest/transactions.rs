//! Output is held, input is put back and modes roll back, unless the terminal is live or the transaction's own.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests, try_sys};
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
    settings_are_hidden_until_the_commit,
    an_abort_leaves_the_modes_that_an_outsider_set,
    reading_the_modes_holds_nobody_up,
    a_member_in_raw_mode_reads_an_unfinished_line,
    dropped_output_does_not_move_the_column,
    the_session_and_the_foreground_are_hidden_until_the_commit,
    a_live_terminal_has_its_new_foreground_at_once,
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

fn settings_are_hidden_until_the_commit() {
    let pty = Pty::new();
    let (outsider, master) = (Outsider::start(), pty.master.as_raw_fd());
    let changes = move || {
        let (mut size, mut lock) = ([0_u16; 4], 0);
        sys!(SYS_ioctl, master, TIOCGWINSZ, &raw mut size);
        sys!(SYS_ioctl, master, TIOCGPTLCK, &raw mut lock);
        [modes_of(master).c_lflag & ECHO == 0, size[0] == 24, lock == 1]
    };
    let change = || {
        pty.change(|modes| modes.c_lflag &= !ECHO);
        sys!(SYS_ioctl, master, TIOCSWINSZ, &[24_u16, 80, 0, 0]);
        sys!(SYS_ioctl, master, TIOCSPTLCK, &[1]);
        assert!(changes() == [true; 3] && outsider.ask(move || changes() == [false; 3]));
    };
    aborted(PLAIN, change);
    assert_eq!(changes(), [false; 3]);
    committed(PLAIN, change);
    assert!(outsider.ask(move || changes() == [true; 3]));
    pty.type_keys("unseen\n");
    assert_eq!([drain(&pty.slave), drain(&pty.master)], ["unseen\n", ""]);
}

fn set_erase_key(fd: i32, key: u8) {
    let mut modes = modes_of(fd);
    modes.c_cc[VERASE] = key;
    sys!(SYS_ioctl, fd, TCSETS2, &raw const modes);
}

fn an_abort_leaves_the_modes_that_an_outsider_set() {
    let pty = Pty::new();
    let fd = pty.slave.as_raw_fd();
    abort_against(|| set_erase_key(fd, b'a'), move || set_erase_key(fd, b'b'));
    assert_eq!(modes_of(fd).c_cc[VERASE], b'b');
}

fn reading_the_modes_holds_nobody_up() {
    let pty = Pty::new();
    let (outsider, fd) = (Outsider::start(), pty.slave.as_raw_fd());
    committed(PLAIN, || {
        assert!(echoes(&pty));
        outsider.run(move || set_erase_key(fd, b'b'));
    });
    assert_eq!(modes_of(fd).c_cc[VERASE], b'b');
}

fn a_member_in_raw_mode_reads_an_unfinished_line() {
    let pty = Pty::new();
    let (outsider, master, slave) = (Outsider::start(), pty.master.as_raw_fd(), pty.slave.as_raw_fd());
    committed(PLAIN, || {
        pty.change(|modes| modes.c_lflag &= !ICANON);
        outsider.run(move || _ = sys!(SYS_write, master, c"y", 1));
        assert!(is_readable(slave) && !outsider.ask(move || is_readable(slave)));
        assert_eq!(read_once(&pty.slave), "y");
    });
}

fn dropped_output_does_not_move_the_column() {
    let pty = Pty::new();
    pty.change(|modes| modes.c_oflag |= XTABS);
    aborted(PLAIN, || pty.print("abc"));
    committed(PLAIN, || pty.print("12"));
    pty.print("\t|");
    assert_eq!(drain(&pty.master), "12      |");
}

/// As the master sees it. With no session it is 0.
fn foreground(master: i32) -> u32 {
    let mut group = 0;
    sys!(SYS_ioctl, master, TIOCGPGRP, &raw mut group);
    group
}

/// A process that sleeps in a group of its own.
fn idle_job() -> escrow_guest_tests::Child {
    let job = fork(|| _ = try_sys!(SYS_pause));
    sys!(SYS_setpgid, job.pid, job.pid);
    job
}

fn the_session_and_the_foreground_are_hidden_until_the_commit() {
    let pty = Pty::new();
    fork(|| {
        let (session, master) = (sys!(SYS_setsid) as u32, pty.master.as_raw_fd());
        let (outsider, job) = (Outsider::start(), idle_job());
        let switch = |before: u32, after: u32, change: &dyn Fn()| {
            let change_unseen = || {
                change();
                assert!(foreground(master) == after && outsider.ask(move || foreground(master) == before));
            };
            aborted(PLAIN, change_unseen);
            assert_eq!(foreground(master), before);
            committed(PLAIN, change_unseen);
            assert!(outsider.ask(move || foreground(master) == after));
        };
        switch(0, session, &|| _ = sys!(SYS_ioctl, &pty.slave, TIOCSCTTY, 0));
        switch(session, job.pid as u32, &|| _ = sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[job.pid]));
        switch(job.pid as u32, 0, &|| _ = sys!(SYS_ioctl, &pty.slave, TIOCNOTTY));
        assert_eq!(job.wait().signal(), Some(SIGHUP));
    })
    .succeeds();
}

fn a_live_terminal_has_its_new_foreground_at_once() {
    in_session(|pty| {
        let (outsider, job, master) = (Outsider::start(), idle_job(), pty.master.as_raw_fd());
        aborted(Flags::LIVE_STDIO, || {
            sys!(SYS_ioctl, &pty.slave, TIOCSPGRP, &[job.pid]);
            outsider.run(move || _ = sys!(SYS_write, master, c"\x03", 1));
        });
        assert_eq!(foreground(master), job.pid as u32);
        assert_eq!(job.wait().signal(), Some(SIGINT));
    });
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
