//! Pipes work freely among members. Across the border, output is held and input is put back.

use std::io::{self, Read, Write, pipe};
use std::os::fd::{AsFd, AsRawFd};

use escrow_guest_tests::{Outsider, Test, fork, sys, tests};
use libc::*;
use libtx::{Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    members_stream_more_than_a_pipe_holds,
    output_is_held_until_the_commit,
    output_is_dropped_by_an_abort,
    input_is_put_back_in_order,
    input_that_arrives_meanwhile_is_read,
    a_close_is_held_until_the_commit,
    a_pipe_kept_outside_is_live,
    input_that_two_transactions_took_comes_back_in_order,
    a_new_size_is_hidden_until_the_commit,
    an_abort_leaves_the_size_that_an_outsider_set,
];

fn members_stream_more_than_a_pipe_holds() {
    const LEN: usize = 1 << 20;
    committed(PLAIN, || {
        let (reader, mut writer) = pipe().unwrap();
        let child = fork(move || writer.write_all(&vec![b'x'; LEN]).unwrap());
        assert_eq!(io::read_to_string(reader).unwrap().len(), LEN);
        child.succeeds();
    });
}

fn output_is_held_until_the_commit() {
    let (reader, mut writer) = pipe().unwrap();
    let (outsider, fd) = (Outsider::start(), reader.as_raw_fd());
    committed(PLAIN, || {
        writer.write_all(b"one ").and_then(|()| writer.write_all(b"two")).unwrap();
        assert!(!outsider.ask(move || is_readable(fd)));
    });
    assert_eq!(drain(&reader), "one two");
}

fn output_is_dropped_by_an_abort() {
    let (reader, mut writer) = pipe().unwrap();
    writer.write_all(b"before").unwrap();
    aborted(PLAIN, || writer.write_all(b" inside").unwrap());
    assert_eq!(drain(&reader), "before");
}

fn input_is_put_back_in_order() {
    let (mut reader, mut writer) = pipe().unwrap();
    writer.write_all(b"abcd").unwrap();
    aborted(PLAIN, || reader.read_exact(&mut [0; 3]).unwrap());
    committed(PLAIN, || reader.read_exact(&mut [0; 1]).unwrap());
    assert_eq!(drain(&reader), "bcd");
}

fn input_that_arrives_meanwhile_is_read() {
    let (reader, writer) = pipe().unwrap();
    let (outsider, fd) = (Outsider::start(), writer.as_raw_fd());
    aborted(PLAIN, || {
        outsider.run(move || _ = sys!(SYS_write, fd, c"late", 4));
        assert_eq!(drain(&reader), "late");
    });
    assert_eq!(drain(&reader), "late");
}

fn a_close_is_held_until_the_commit() {
    let (reader, writer) = pipe().unwrap();
    let (outsider, reader, writer) =
        (Outsider::start(), reader.as_raw_fd(), std::mem::ManuallyDrop::new(writer));
    let writer = writer.as_raw_fd();
    outsider.run(move || _ = sys!(SYS_close, writer));
    let sees_the_end = || outsider.ask(move || is_readable(reader));
    let close = || {
        sys!(SYS_close, writer);
        assert!(!sees_the_end());
    };
    aborted(PLAIN, close);
    committed(PLAIN, close);
    assert!(sees_the_end());
}

fn a_pipe_kept_outside_is_live() {
    let (reader, mut writer) = pipe().unwrap();
    let (outsider, fd) = (Outsider::start(), reader.as_raw_fd());
    aborted(PLAIN, || {
        raw::keep_outside(writer.as_fd()).unwrap();
        writer.write_all(b"live").unwrap();
        assert!(outsider.ask(move || is_readable(fd)));
    });
    assert_eq!(drain(&reader), "live");
}

fn input_that_two_transactions_took_comes_back_in_order() {
    let (reader, mut writer) = pipe().unwrap();
    let (outsider, fd) = (Outsider::start(), reader.as_raw_fd());
    let take_one = move || assert_eq!(sys!(SYS_read, fd, [0u8].as_mut_ptr(), 1), 1);
    writer.write_all(b"abcd").unwrap();
    aborted(PLAIN, || {
        take_one();
        outsider.run(move || aborted(PLAIN, take_one));
        take_one();
        outsider.run(move || {
            xbegin(Flags::NO_USER_ROLLBACK).unwrap();
            take_one();
        });
    });
    outsider.run(|| raw::xabort(true).unwrap());
    assert_eq!(drain(&reader), "abcd");
}

fn a_new_size_is_hidden_until_the_commit() {
    let (reader, _writer) = pipe().unwrap();
    let (outsider, fd) = (Outsider::start(), reader.as_raw_fd());
    let is_small = move || sys!(SYS_fcntl, fd, F_GETPIPE_SZ) == PAGE;
    let shrink = || {
        sys!(SYS_fcntl, fd, F_SETPIPE_SZ, PAGE);
        assert!(is_small() && !outsider.ask(is_small));
    };
    aborted(PLAIN, shrink);
    assert!(!is_small());
    committed(PLAIN, shrink);
    assert!(outsider.ask(is_small));
}

fn an_abort_leaves_the_size_that_an_outsider_set() {
    let (reader, _writer) = pipe().unwrap();
    let fd = reader.as_raw_fd();
    let resize = move |pages: usize| _ = sys!(SYS_fcntl, fd, F_SETPIPE_SZ, pages * PAGE);
    abort_against(|| resize(1), move || resize(2));
    assert_eq!(sys!(SYS_fcntl, fd, F_GETPIPE_SZ), 2 * PAGE);
}
