//! Editing, echo, output processing, timers and flow control.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, chown};

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, fork, sys, tests, try_sys};
use libc::*;

use crate::pty::{Pty, modes_of, open_terminal, read_once};
use crate::support::{NOBODY, become_user, errno, exists, is_readable};

pub const TESTS: &[Test] = tests![
    lines_are_edited_and_echoed,
    a_read_takes_one_line_and_end_of_file_is_an_empty_one,
    a_long_line_is_cut_and_still_ends,
    output_is_processed,
    raw_reads_obey_the_least_count_and_the_timer,
    the_stop_character_holds_output_up,
    a_flush_discards_input,
    more_than_it_holds_passes_each_way,
    the_slave_has_a_name_and_an_owner_while_the_master_is_open,
    each_side_sees_the_other_close,
    bad_requests_are_refused,
];

fn lines_are_edited_and_echoed() {
    // The local flags to flip, the keys, the line and the echo.
    for (flipped, keys, line, echo) in [
        (0, "ab\x7f\x7f\x7fc\r", "c\n", "ab\x08 \x08\x08 \x08c\r\n"),
        (0, "a b \x17c\n", "a c\n", "a b \x08 \x08\x08 \x08c\r\n"),
        (0, "a\x01\x15b\n", "b\n", "a^A\x08 \x08\x08 \x08\x08 \x08b\r\n"),
        (0, "abcde\t\x7f\n", "abcde\n", "abcde\t\x08\x08\x08\r\n"),
        (0, "é\x7fe\n", "e\n", "é\x08 \x08e\r\n"),
        (0, "\x16\x03\n", "\x03\n", "^\x08^C\r\n"),
        (0, "a\x12b\n", "ab\n", "a^R\r\nab\r\n"),
        (ECHOKE, "a\x15b\n", "b\n", "a^U\r\nb\r\n"),
        (ECHOE, "a\x7fb\n", "b\n", "a^?b\r\n"),
        (ECHO | ECHONL, "secret\n", "secret\n", "\r\n"),
        (NOFLSH | ECHO, "a\x03b\n", "ab\n", ""),
        (ECHO, "a\x03b\n", "b\n", ""),
        (ISIG | IEXTEN, "\x03\x17\n", "\x03\x17\n", "^C^W\r\n"),
    ] {
        let pty = Pty::new();
        pty.change(|modes| (modes.c_lflag, modes.c_iflag) = (modes.c_lflag ^ flipped, modes.c_iflag | IUTF8));
        pty.type_keys(keys);
        assert_eq!(read_once(&pty.slave), line);
        pty.shows(echo);
        pty.print("|");
        pty.shows("|");
    }
}

fn a_read_takes_one_line_and_end_of_file_is_an_empty_one() {
    let pty = Pty::new();
    pty.type_keys("one\ntwo\x04\x04rest");
    assert_eq!([(); 3].map(|()| read_once(&pty.slave)), ["one\n", "two", ""]);
    pty.shows("one\r\ntworest");
    assert!(!is_readable(pty.slave.as_raw_fd()));
    pty.change(|modes| modes.c_lflag &= !ICANON);
    assert_eq!(read_once(&pty.slave), "rest");
}

fn a_long_line_is_cut_and_still_ends() {
    let pty = Pty::new();
    pty.change(|modes| modes.c_lflag &= !ECHO);
    pty.type_keys(&("x".repeat(5000) + "\n"));
    assert_eq!(read_once(&pty.slave), "x".repeat(4095) + "\n");
}

fn output_is_processed() {
    for (flags, shown) in [
        (OPOST | ONLCR, "\ra\tb\r\n"),
        (ONLCR, "\ra\tb\n"),
        (OPOST | XTABS | ONOCR, "a       b\n"),
        (OPOST | OCRNL | OLCUC, "\nA\tB\n"),
    ] {
        let pty = Pty::new();
        pty.change(|modes| modes.c_oflag = flags);
        pty.print("\ra\tb\n");
        pty.shows(shown);
    }
}

fn raw_reads_obey_the_least_count_and_the_timer() {
    let pty = Pty::new();
    let set = |least, tenths| {
        pty.change(|modes| {
            modes.c_lflag &= !ICANON;
            (modes.c_cc[VMIN], modes.c_cc[VTIME]) = (least, tenths);
        })
    };
    for tenths in [0, 1] {
        set(0, tenths);
        assert_eq!(read_once(&pty.slave), "");
    }
    set(3, 1);
    pty.type_keys("a");
    assert_eq!(read_once(&pty.slave), "a");
    set(3, 0);
    pty.type_keys("bc");
    pty.shows("abc");
    assert!(!is_readable(pty.slave.as_raw_fd()));
    let reader = fork(|| assert_eq!(read_once(&pty.slave), "bcd"));
    pty.type_keys("d");
    reader.succeeds();
    sys!(SYS_fcntl, &pty.slave, F_SETFL, O_NONBLOCK);
    assert_eq!(errno((&pty.slave).read(&mut [0])), Some(Errno::EAGAIN));
}

fn the_stop_character_holds_output_up() {
    let pty = Pty::new();
    pty.change(|modes| modes.c_lflag &= !ECHO);
    pty.type_keys("\x13\n");
    assert_eq!(read_once(&pty.slave), "\n");
    sys!(SYS_fcntl, &pty.slave, F_SETFL, O_NONBLOCK);
    assert_eq!(errno((&pty.slave).write(b"early")), Some(Errno::EAGAIN));
    pty.type_keys("\x11");
    eventually("output starts", || (&pty.slave).write(b"late").is_ok());
    pty.shows("late");
}

fn a_flush_discards_input() {
    let (pty, mut waiting) = (Pty::new(), 0_u32);
    pty.type_keys("old\nhalf");
    pty.shows("old\r\nhalf");
    sys!(SYS_ioctl, &pty.slave, FIONREAD, &raw mut waiting);
    assert_eq!(waiting, 4);
    sys!(SYS_ioctl, &pty.slave, TCFLSH, TCIFLUSH);
    pty.type_keys("new\n");
    assert_eq!(read_once(&pty.slave), "new\n");
}

fn more_than_it_holds_passes_each_way() {
    let pty = Pty::new();
    pty.change(|modes| (modes.c_iflag, modes.c_oflag, modes.c_lflag) = (0, 0, 0));
    let sent: Vec<u8> = (0..200_000_u32).map(|index| (index % 257) as u8).collect();
    for (mut from, mut to) in [(&pty.master, &pty.slave), (&pty.slave, &pty.master)] {
        let (writer, mut received) = (fork(|| from.write_all(&sent).unwrap()), vec![0; sent.len()]);
        to.read_exact(&mut received).unwrap();
        assert!(received == sent);
        writer.succeeds();
    }
}

fn the_slave_has_a_name_and_an_owner_while_the_master_is_open() {
    let Pty { master, slave, path } = Pty::new();
    let link = fs::read_link(format!("/proc/self/fd/{}", slave.as_raw_fd())).unwrap();
    assert_eq!(link.to_str(), Some(&*path));
    assert!(fs::read_dir("/dev/pts").unwrap().any(|entry| entry.unwrap().path() == link));
    assert_eq!(major(fs::metadata(&path).unwrap().rdev()), 136);
    let open_as_nobody = |outcome| {
        let attempt = || {
            become_user(NOBODY);
            assert_eq!(errno(open_terminal(&path)), outcome);
        };
        fork(attempt).succeeds()
    };
    open_as_nobody(Some(Errno::EACCES));
    chown(&path, Some(NOBODY), None).unwrap();
    open_as_nobody(None);
    sys!(SYS_ioctl, &master, TIOCSPTLCK, &[1]);
    assert_eq!(errno(open_terminal(&path)), Some(Errno::EIO));
    drop(master);
    assert!(!exists(&path));
}

fn each_side_sees_the_other_close() {
    let Pty { mut master, mut slave, .. } = Pty::new();
    slave.write_all(b"last").unwrap();
    drop(slave);
    assert_eq!(read_once(&master), "last");
    assert_eq!(errno(master.read(&mut [0])), Some(Errno::EIO));
    let peer = sys!(SYS_ioctl, &master, TIOCGPTPEER, O_RDWR | O_NOCTTY);
    assert!(!is_readable(master.as_raw_fd()));
    drop(master);
    assert_eq!(sys!(SYS_read, peer, [0_u8].as_mut_ptr(), 1), 0);
    assert_eq!(try_sys!(SYS_write, peer, c"x", 1), Err(Errno::EIO));
}

fn bad_requests_are_refused() {
    let pty = Pty::new();
    for (request, argument, refusal) in [
        (TCGETS, 0, Errno::EFAULT),
        (TCSETS, 0, Errno::EFAULT),
        (TCFLSH, 9, Errno::EINVAL),
        (TCXONC, 9, Errno::EINVAL),
        (TIOCGPTN, 0, Errno::ENOTTY),
        (TIOCGPGRP, 0, Errno::ENOTTY),
        (TIOCSCTTY, 0, Errno::EPERM),
    ] {
        assert_eq!(try_sys!(SYS_ioctl, &pty.slave, request, argument), Err(refusal), "{request:#x}");
    }
    pty.change(|modes| modes.c_cflag = B115200 | CS7 | PARENB);
    let modes = modes_of(pty.slave.as_raw_fd());
    assert_eq!((modes.c_cflag, modes.c_ospeed), (B115200 | CS8 | CREAD, 115200));
}
