//! Leases, and the other signals that a file sends its owner.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::process::id as pid;

use escrow_guest_tests::events::{HOUR, block_signals, take_signal};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_lease_needs_the_file_to_itself,
    an_opener_waits_until_the_holder_gives_way,
    a_holder_that_does_not_answer_loses_its_lease,
    a_pipe_signals_input_and_room,
    a_terminal_signals_a_line,
];

const F_SETSIG: i32 = 10;
const SIGNAL: i32 = 40;

fn set_lease(file: &File, kind: i32) -> Result<usize, Errno> {
    try_sys!(SYS_fcntl, file, F_SETLEASE, kind)
}

fn lease(file: &File) -> i32 {
    sys!(SYS_fcntl, file, F_GETLEASE) as i32
}

fn leased(kind: i32) -> File {
    block_signals(&[SIGIO]);
    let file = fs::write("file", "text").and_then(|()| File::open("file")).unwrap();
    set_lease(&file, kind).unwrap();
    file
}

fn a_lease_needs_the_file_to_itself() {
    let writer = File::create("file").unwrap();
    let [file, other] = [(); 2].map(|()| File::open("file").unwrap());
    assert_eq!(set_lease(&file, F_RDLCK), Err(Errno::EAGAIN));
    drop(writer);
    assert_eq!([F_RDLCK, F_WRLCK].map(|kind| set_lease(&file, kind)), [Ok(0), Err(Errno::EAGAIN)]);
    drop(other);
    assert_eq!((set_lease(&file, F_WRLCK), lease(&file)), (Ok(0), F_WRLCK));
    sys!(SYS_setuid, 1);
    assert_eq!(set_lease(&file, F_RDLCK), Err(Errno::EACCES));
}

fn an_opener_waits_until_the_holder_gives_way() {
    let file = leased(F_WRLCK);
    let opener = fork(|| {
        sys!(SYS_close, &file);
        File::open("file").and_then(|_| File::create("file")).unwrap();
    });
    assert!(take_signal(SIGIO, HOUR).is_some() && lease(&file) == F_RDLCK);
    set_lease(&file, F_RDLCK).unwrap();
    assert!(take_signal(SIGIO, HOUR).is_some() && lease(&file) == F_UNLCK);
    assert_eq!(std::io::read_to_string(&file).unwrap(), "text");
    drop(file);
    opener.succeeds();
}

fn a_holder_that_does_not_answer_loses_its_lease() {
    const BREAK_TIME: &str = "/proc/sys/fs/lease-break-time";
    let (file, usual) = (leased(F_RDLCK), fs::read(BREAK_TIME).unwrap());
    fs::write(BREAK_TIME, "1").unwrap();
    assert_eq!(try_sys!(SYS_open, c"file", O_WRONLY | O_NONBLOCK), Err(Errno::EAGAIN));
    fs::write(BREAK_TIME, usual).unwrap();
    sys!(SYS_truncate, c"file", 0);
    assert_eq!(lease(&file), F_UNLCK);
}

fn have_signal(fd: i32) {
    block_signals(&[SIGNAL]);
    for (command, argument) in [(F_SETOWN, pid() as i32), (F_SETSIG, SIGNAL), (F_SETFL, O_ASYNC | O_NONBLOCK)]
    {
        sys!(SYS_fcntl, fd, command, argument);
    }
}

/// Waits for a signal about `fd`, and gives its code.
fn news_of(fd: i32) -> i32 {
    std::iter::from_fn(|| take_signal(SIGNAL, HOUR)).find(|info| info[6] == fd).unwrap()[2]
}

fn a_pipe_signals_input_and_room() {
    const CODES: [i32; 2] = [1, 2];
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    let ends = [reader.as_raw_fd(), writer.as_raw_fd()];
    ends.into_iter().for_each(have_signal);
    while writer.write(&[0; 4096]).is_ok() {}
    assert_eq!(news_of(ends[0]), CODES[0]);
    while reader.read(&mut [0; 4096]).is_ok() {}
    assert_eq!(news_of(ends[1]), CODES[1]);
}

fn a_terminal_signals_a_line() {
    let master = sys!(SYS_open, c"/dev/ptmx", O_RDWR | O_NOCTTY);
    sys!(SYS_ioctl, master, TIOCSPTLCK, &[0]);
    let slave = sys!(SYS_ioctl, master, TIOCGPTPEER, O_RDWR | O_NOCTTY) as i32;
    have_signal(slave);
    sys!(SYS_write, master, c"x\n", 2);
    news_of(slave);
}
