//! `fallocate`, file flags, and what a file's other users keep a program from doing.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::process::Command;

use escrow_guest_tests::events::{epoll, ready};
use escrow_guest_tests::loop_device::open_to_change;
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    space_past_the_end_is_unwritten_until_a_truncation,
    ranges_are_zeroed_collapsed_and_inserted,
    flags_are_set_shown_and_enforced,
    only_the_owner_may_spare_the_access_time,
    a_file_is_either_written_or_run,
    the_lowest_lock_in_the_way_is_reported,
    an_edge_triggered_pipe_fires_once,
    a_copy_that_would_wrap_is_refused,
    neither_end_of_a_pipe_takes_an_offset,
];

const PAGE: usize = 4096;
const FS_IOC_FIEMAP: u32 = 0xc020_660b;
const FS_IOC_FSGETXATTR: u32 = 0x801c_581f;
const IMMUTABLE: i32 = 0x10;
const APPEND_ONLY: i32 = 0x20;

fn file_of(bytes: impl AsRef<[u8]>) -> File {
    fs::write("file", bytes).unwrap();
    open_to_change("file")
}

/// The pages of its extents, and whether each is unwritten. Neighbours that are alike are joined.
fn extents(file: &File) -> Vec<(u64, u64, bool)> {
    let mut map = [0u64; 4 + 7 * 8];
    (map[1], map[2], map[3]) = (u64::MAX, 1, 8);
    sys!(SYS_ioctl, file, FS_IOC_FIEMAP, &raw mut map);
    let page = PAGE as u64;
    let records = map[4..].chunks(7).take((map[2] >> 32) as usize);
    let mut extents: Vec<_> =
        records.map(|it| (it[0] / page, (it[0] + it[2]) / page, it[5] & 0x800 != 0)).collect();
    extents.dedup_by(|next, last| (last.1, last.2) == (next.0, next.2) && (last.1 = next.1, true).1);
    extents
}

fn space_past_the_end_is_unwritten_until_a_truncation() {
    let file = file_of([1; PAGE]);
    sys!(SYS_fallocate, &file, FALLOC_FL_KEEP_SIZE, 2 * PAGE, 100 * PAGE);
    assert_eq!(file.metadata().map(|it| (it.len(), it.blocks())).unwrap(), (PAGE as u64, 808));
    assert_eq!(extents(&file), [(0, 1, false), (2, 102, true)]);
    file.set_len(4 * PAGE as u64).unwrap();
    assert!(fs::read("file").unwrap()[PAGE..] == [0; 3 * PAGE] && file.metadata().unwrap().blocks() == 808);
    file.set_len(4 * PAGE as u64).unwrap();
    assert_eq!(extents(&file), [(0, 1, false), (2, 4, true)]);
}

fn ranges_are_zeroed_collapsed_and_inserted() {
    let mut expected: Vec<_> = (0..5 * PAGE + 9).map(|index| (index % 251) as u8).collect();
    let file = file_of(&expected);
    let change =
        |mode: i32, offset: usize, len: usize| try_sys!(SYS_fallocate, &file, mode, offset, len).err();
    assert_eq!(change(FALLOC_FL_ZERO_RANGE, PAGE - 1, PAGE + 2), None);
    expected[PAGE - 1..2 * PAGE + 1].fill(0);
    assert_eq!(change(FALLOC_FL_COLLAPSE_RANGE, 3 * PAGE, PAGE), None);
    expected.drain(3 * PAGE..4 * PAGE);
    assert_eq!(change(FALLOC_FL_INSERT_RANGE, 0, 2 * PAGE), None);
    expected.splice(..0, [0; 2 * PAGE]);
    assert!(fs::read("file").unwrap() == expected);
    assert_eq!(sys!(SYS_lseek, &file, 0, SEEK_DATA), 2 * PAGE);

    for (mode, offset, len) in [
        (FALLOC_FL_COLLAPSE_RANGE, 1, PAGE),
        (FALLOC_FL_COLLAPSE_RANGE, 0, 7 * PAGE),
        (FALLOC_FL_INSERT_RANGE, 7 * PAGE, PAGE),
    ] {
        assert_eq!(change(mode, offset, len), Some(Errno::EINVAL));
    }
    assert_eq!(change(FALLOC_FL_ZERO_RANGE, 9 * PAGE, 5), None);
    assert_eq!(file.metadata().unwrap().len(), 9 * PAGE as u64 + 5);
}

fn flags_are_set_shown_and_enforced() {
    let (mut file, mut plain) = (file_of("text"), 0i32);
    sys!(SYS_ioctl, &file, FS_IOC_GETFLAGS, &raw mut plain);
    let open = |append| File::options().write(true).append(append).open("file").map_err(errno_of);

    sys!(SYS_ioctl, &file, FS_IOC_SETFLAGS, &[plain | IMMUTABLE]);
    let (mut status, mut attributes) = ([0u64; 32], [0u32; 7]);
    sys!(SYS_statx, AT_FDCWD, c"file", 0, 0, &raw mut status);
    sys!(SYS_ioctl, &file, FS_IOC_FSGETXATTR, &raw mut attributes);
    assert_eq!((status[1], attributes[0]), (STATX_ATTR_IMMUTABLE as u64, 8));
    assert_eq!([open(true).err(), file.write(b"x").map_err(errno_of).err()], [Some(Errno::EPERM); 2]);

    sys!(SYS_ioctl, &file, FS_IOC_SETFLAGS, &[plain | APPEND_ONLY]);
    let mut log = open(true).unwrap();
    log.write_all(b"!").unwrap();
    assert_eq!([open(false).err(), try_sys!(SYS_fcntl, &log, F_SETFL, 0).err()], [Some(Errno::EPERM); 2]);
    assert_eq!(try_sys!(SYS_mmap, 0, PAGE, PROT_WRITE, MAP_SHARED, &file, 0), Err(Errno::EACCES));
    sys!(SYS_ioctl, &file, FS_IOC_SETFLAGS, &[plain]);
    fs::remove_file("file").unwrap();
}

fn only_the_owner_may_spare_the_access_time() {
    let file = file_of("");
    let open = || File::options().read(true).custom_flags(O_NOATIME).open("file").map_err(errno_of);
    open().unwrap();
    sys!(SYS_setuid, 65534);
    assert_eq!([open().err(), try_sys!(SYS_fcntl, &file, F_SETFL, O_NOATIME).err()], [Some(Errno::EPERM); 2]);
}

fn a_file_is_either_written_or_run() {
    fs::copy("/bin/sleep", "program").unwrap();
    let (writer, run) =
        (open_to_change("program"), || Command::new("./program").arg("99").spawn().map_err(errno_of));
    assert_eq!(run().err(), Some(Errno::ETXTBSY));
    drop(writer);
    let (mut running, open) =
        (run().unwrap(), || File::options().write(true).open("program").map_err(errno_of));
    assert_eq!(open().err(), Some(Errno::ETXTBSY));
    running.kill().and_then(|()| running.wait()).unwrap();
    open().unwrap();

    let in_memory = sys!(SYS_memfd_create, c"", 0);
    let path = format!("/proc/self/fd/{in_memory}");
    fs::write(&path, fs::read("/bin/true").unwrap()).unwrap();
    assert!(Command::new(path).status().unwrap().success());
}

fn the_lowest_lock_in_the_way_is_reported() {
    let (file, lock) = (file_of(""), |kind: i32, start: i64, len: i64| [kind.into(), start, len, 0]);
    for (kind, start) in [(F_WRLCK, 20), (F_RDLCK, 5), (F_WRLCK, 40)] {
        sys!(SYS_fcntl, &file, F_SETLK, &lock(kind, start, 5));
    }
    let ask = || {
        let mut asked = lock(F_WRLCK, 0, 0);
        sys!(SYS_fcntl, &file, F_GETLK, &raw mut asked);
        assert_eq!(asked[..3], lock(F_RDLCK, 5, 5)[..3]);
    };
    fork(ask).succeeds();
}

fn an_edge_triggered_pipe_fires_once() {
    let (mut reader, mut writer) = io::pipe().unwrap();
    let [from, to] = [reader.as_raw_fd(), writer.as_raw_fd()];
    sys!(SYS_fcntl, to, F_SETPIPE_SZ, 2 * PAGE);
    let watch = epoll(&[from, to], EPOLLIN | EPOLLOUT | EPOLLET);
    assert_eq!(ready(watch), [(to, EPOLLOUT)]);
    writer.write_all(&[0; PAGE]).unwrap();
    assert_eq!(ready(watch), [(from, EPOLLIN)]);
    writer.write_all(&[0; PAGE]).unwrap();
    assert_eq!(ready(watch), [(from, EPOLLIN)]);
    reader.read_exact(&mut [0; 9]).unwrap();
    assert_eq!(ready(watch), []);
    reader.read_exact(&mut [0; PAGE]).unwrap();
    assert_eq!(ready(watch), [(to, EPOLLOUT)]);
    drop(writer);
    assert_eq!(ready(watch), [(from, EPOLLIN | EPOLLHUP)]);
}

fn a_copy_that_would_wrap_is_refused() {
    let (from, to, mut offset) = (file_of("text"), File::create("copy").unwrap(), 1u64);
    let outcome = try_sys!(SYS_copy_file_range, &from, 0, &to, &raw mut offset, u64::MAX, 0);
    assert_eq!(outcome, Err(Errno::EOVERFLOW));
}

fn neither_end_of_a_pipe_takes_an_offset() {
    let (reader, writer) = io::pipe().unwrap();
    assert_eq!(try_sys!(SYS_pwrite64, &reader, c"x", 1, 0), Err(Errno::ESPIPE));
    assert_eq!(try_sys!(SYS_pread64, &writer, 0, 0, 0), Err(Errno::ESPIPE));
}
