//! Splicing, and the newer calls on files.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, symlink};

use escrow_guest_tests::sockets::{pair, receive, send};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    one_thread_splices_a_large_file_through_a_pipe,
    splicing_moves_only_the_offset_that_it_is_given,
    what_the_target_refuses_stays_in_the_pipe,
    tee_copies_and_vmsplice_reaches_memory,
    splicing_refuses_misuse,
    openat2_confines_the_walk,
    openat2_checks_its_arguments,
    vectors_go_to_an_offset_or_the_position,
    anyone_may_touch_a_symbolic_link_but_not_choose_its_times,
];

fn one_thread_splices_a_large_file_through_a_pipe() {
    let data: Vec<u8> = (0..300_000u32).map(|index| (index % 251) as u8).collect();
    fs::write("from", &data).unwrap();
    let (from, to, (reader, writer)) =
        (File::open("from").unwrap(), File::create("to").unwrap(), io::pipe().unwrap());
    while let len @ 1.. = sys!(SYS_splice, &from, 0, &writer, 0, 1 << 20, 0) {
        assert_eq!(sys!(SYS_splice, &reader, 0, &to, 0, 1 << 20, 0), len);
    }
    assert!(fs::read("to").unwrap() == data);
}

fn splicing_moves_only_the_offset_that_it_is_given() {
    fs::write("file", "abcdef").unwrap();
    let (file, (reader, writer), [a, b]) =
        (File::open("file").unwrap(), io::pipe().unwrap(), pair(SOCK_STREAM));
    let mut offset = 2i64;
    assert_eq!(sys!(SYS_splice, &file, &raw mut offset, &writer, 0, 3, 0), 3);
    assert_eq!((offset, sys!(SYS_lseek, &file, 0, SEEK_CUR)), (5, 0));
    send(a, "!").unwrap();
    assert_eq!(sys!(SYS_splice, b, 0, &writer, 0, 9, 0), 1);
    assert_eq!(sys!(SYS_splice, &reader, 0, b, 0, 9, 0), 4);
    assert_eq!(receive(a, 9).unwrap(), "cde!");
}

fn what_the_target_refuses_stays_in_the_pipe() {
    let ((reader, mut writer), [a, b]) = (io::pipe().unwrap(), pair(SOCK_STREAM));
    writer.write_all(b"kept").unwrap();
    drop(writer);
    sys!(SYS_close, b);
    assert_eq!(try_sys!(SYS_splice, &reader, 0, a, 0, 9, 0), Err(Errno::EPIPE));
    assert_eq!(io::read_to_string(reader).unwrap(), "kept");
}

fn tee_copies_and_vmsplice_reaches_memory() {
    let ([(first, into_first), (second, into_second)], mut bytes) =
        ([(); 2].map(|()| io::pipe().unwrap()), [0u8; 9]);
    assert_eq!(sys!(SYS_vmsplice, &into_first, &[c"abcd".as_ptr() as usize, 4], 1, 0), 4);
    assert_eq!(sys!(SYS_tee, &first, &into_second, 3, 0), 3);
    assert_eq!(sys!(SYS_splice, &first, 0, &into_second, 0, 9, 0), 4);
    assert_eq!(sys!(SYS_vmsplice, &second, &[bytes.as_mut_ptr() as usize, 9], 1, 0), 7);
    assert_eq!(&bytes[..7], b"abcabcd");
    assert_eq!(try_sys!(SYS_tee, &first, &into_second, 3, SPLICE_F_NONBLOCK), Err(Errno::EAGAIN));
    drop(into_first);
    assert_eq!(
        [sys!(SYS_tee, &first, &into_second, 3, 0), sys!(SYS_splice, &first, 0, &into_second, 0, 3, 0)],
        [0; 2]
    );
}

fn splicing_refuses_misuse() {
    let (file, (reader, writer)) = (File::create_new("file").unwrap(), io::pipe().unwrap());
    assert_eq!(try_sys!(SYS_splice, &file, 0, &file, 0, 1, 0), Err(Errno::EINVAL));
    assert_eq!(try_sys!(SYS_splice, &reader, 0, &writer, 0, 1, 0), Err(Errno::EINVAL));
    assert_eq!(try_sys!(SYS_splice, &reader, &[0i64], &file, 0, 1, 0), Err(Errno::ESPIPE));
    assert_eq!(try_sys!(SYS_splice, &writer, 0, &file, 0, 1, 0), Err(Errno::EBADF));
    assert_eq!(try_sys!(SYS_tee, &reader, &file, 1, 0), Err(Errno::EINVAL));
    assert_eq!(try_sys!(SYS_vmsplice, &file, &[c"x".as_ptr() as usize, 1], 1, 0), Err(Errno::EBADF));
}

fn openat2_confines_the_walk() {
    fs::create_dir_all("top/sub").and(fs::write("top/file", "")).and(fs::write("file", "")).unwrap();
    symlink("/file", "top/absolute")
        .and(symlink("sub/../file", "top/inside"))
        .and(symlink("../file", "top/up"))
        .unwrap();
    let (top, inside) = (File::open("top").unwrap(), fs::metadata("top/file").unwrap().ino());
    let check = |path: &CStr, resolve: u64, expected: Result<u64, Errno>| {
        let fd = try_sys!(SYS_openat2, top.as_raw_fd(), path, &[0, 0, resolve], 24);
        assert_eq!(
            fd.map(|fd| fs::metadata(format!("/proc/self/fd/{fd}")).unwrap().ino()),
            expected,
            "{path:?}"
        );
    };
    check(c"inside", RESOLVE_BENEATH | RESOLVE_NO_XDEV | RESOLVE_NO_MAGICLINKS, Ok(inside));
    for path in [c"absolute", c"up", c"/file", c"sub/../../file"] {
        check(path, RESOLVE_BENEATH, Err(Errno::EXDEV));
        check(path, RESOLVE_IN_ROOT, Ok(inside));
    }
    check(c"inside", RESOLVE_NO_SYMLINKS, Err(Errno::ELOOP));
    check(c"/proc/self/cwd/file", RESOLVE_NO_MAGICLINKS, Err(Errno::ELOOP));
    check(c"/proc/self/cwd/top/file", 0, Ok(inside));
    check(c"/proc/self", RESOLVE_NO_XDEV, Err(Errno::EXDEV));
}

fn openat2_checks_its_arguments() {
    let open = |how: [u64; 4], len: usize| try_sys!(SYS_openat2, AT_FDCWD, c".", &how, len).err();
    for how in [
        [1 << 40, 0, 0, 0],
        [0, 0o644, 0, 0],
        [0, 0, 1 << 20, 0],
        [0, 0, RESOLVE_BENEATH | RESOLVE_IN_ROOT, 0],
    ] {
        assert_eq!(open(how, 24), Some(Errno::EINVAL), "{how:?}");
    }
    assert_eq!(
        [open([0; 4], 16), open([0; 4], 32), open([0, 0, 0, 1], 32)],
        [Some(Errno::EINVAL), None, Some(Errno::E2BIG)]
    );
}

fn vectors_go_to_an_offset_or_the_position() {
    let (file, mut bytes) = (File::create_new("file").unwrap(), *b"ab");
    let segment = [bytes.as_mut_ptr() as usize, 2];
    sys!(SYS_pwritev2, &file, &segment, 1, 3, 0, RWF_DSYNC);
    sys!(SYS_pwritev2, &file, &segment, 1, -1, 0, 0);
    sys!(SYS_preadv2, &file, &segment, 1, -1, 0, 0);
    assert_eq!((&bytes, &fs::read("file").unwrap()[..]), (b"\0a", &b"ab\0ab"[..]));
    assert_eq!(try_sys!(SYS_preadv2, &file, &segment, 1, 0, 0, 1 << 30), Err(Errno::EOPNOTSUPP));
}

fn anyone_may_touch_a_symbolic_link_but_not_choose_its_times() {
    symlink("nowhere", "link").unwrap();
    let set = |times: *const [i64; 4]| try_sys!(SYS_utimensat, AT_FDCWD, c"link", times, AT_SYMLINK_NOFOLLOW);
    set(&[1, 0, 1, 0]).unwrap();
    sys!(SYS_setuid, 1);
    assert_eq!([set(&[2, 0, 2, 0]), set(std::ptr::null())], [Err(Errno::EPERM), Ok(0)]);
    assert!(fs::symlink_metadata("link").unwrap().mtime() > 2);
}
