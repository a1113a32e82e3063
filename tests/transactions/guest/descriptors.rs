//! Descriptors and the files behind them. The table's cases cover each call by itself.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, sys, tests, try_sys};
use libc::{F_GETFD, SEEK_CUR, SYS_fcntl, SYS_lseek};
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    only_a_writer_that_is_seen_keeps_a_program_from_running,
    an_offset_that_a_child_moved_rolls_back,
    an_outsider_that_shares_an_offset_sees_it_move_at_the_commit,
    no_user_rollback_still_closes_new_descriptors,
    a_new_file_stays_open_and_keeps_its_number_after_the_commit,
    an_unlinked_file_stays_readable,
    an_open_file_shows_the_commit_of_another,
    a_log_kept_outside_survives_an_abort,
];

fn an_offset_that_a_child_moved_rolls_back() {
    write("file", "text");
    let mut file = open("file");
    aborted(PLAIN, || {
        fork(|| file.read_exact(&mut [0; 2]).unwrap()).succeeds();
        assert_eq!(file.stream_position().unwrap(), 2);
    });
    assert_eq!(file.stream_position().unwrap(), 0);
}

fn an_outsider_that_shares_an_offset_sees_it_move_at_the_commit() {
    write("file", "text");
    let mut file = open("file");
    let (outsider, fd) = (Outsider::start(), file.as_raw_fd());
    let is_at = |offset| outsider.ask(move || sys!(SYS_lseek, fd, 0, SEEK_CUR) == offset);
    committed(PLAIN, || {
        file.read_exact(&mut [0; 2]).unwrap();
        assert!(is_at(0));
    });
    assert!(is_at(2));
}

fn no_user_rollback_still_closes_new_descriptors() {
    let mut fd = 0;
    aborted(Flags::NO_USER_ROLLBACK, || {
        fd = std::os::fd::IntoRawFd::into_raw_fd(File::create("file").unwrap())
    });
    assert_eq!(try_sys!(SYS_fcntl, fd, F_GETFD), Err(Errno::EBADF));
}

fn a_new_file_stays_open_and_keeps_its_number_after_the_commit() {
    let (mut file, number) = committed(PLAIN, || {
        let mut file = File::create("file").unwrap();
        file.write_all(b"inside ").unwrap();
        (file, fs::metadata("file").unwrap().ino())
    });
    file.write_all(b"outside").unwrap();
    assert_eq!((read("file").as_str(), fs::metadata("file").unwrap().ino()), ("inside outside", number));
}

fn an_unlinked_file_stays_readable() {
    write("file", "text");
    let file = open("file");
    committed(PLAIN, || fs::remove_file("file").unwrap());
    assert_eq!((file.metadata().unwrap().nlink(), io::read_to_string(file).unwrap()), (0, "text".into()));
}

fn an_open_file_shows_the_commit_of_another() {
    write("file", "old");
    let file = open("file");
    fork(|| committed(PLAIN, || write("file", "much newer"))).succeeds();
    assert_eq!(io::read_to_string(file).unwrap(), "much newer");
}

fn a_log_kept_outside_survives_an_abort() {
    let (mut log, mut other) = (File::create("log").unwrap(), File::create("other").unwrap());
    let outsider = Outsider::start();
    aborted(PLAIN, || {
        raw::keep_outside(log.as_fd()).unwrap();
        log.write_all(b"tried").and(other.write_all(b"tried")).unwrap();
        outsider.run(|| assert_eq!(read("log"), "tried"));
    });
    log.write_all(b", failed").unwrap();
    assert_eq!([read("log"), read("other")], ["tried, failed", ""]);
}

fn only_a_writer_that_is_seen_keeps_a_program_from_running() {
    let runs = || std::process::Command::new("./program").status().is_ok();
    std::fs::copy("/bin/true", "program").unwrap();
    let outsider = Outsider::start();
    let writer = open("program");
    committed(PLAIN, || {
        drop(writer);
        assert!(runs() && !outsider.ask(runs));
    });
    committed(PLAIN, || {
        let _writer = open("program");
        assert!(!runs() && outsider.ask(runs));
    });
}
