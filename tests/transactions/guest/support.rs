//! The steps that many tests share.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use escrow_abi::tx::SYS_XBEGIN;
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Outsider, eventually, sys, try_sys};
use libc::*;
use libtx::{Cause, Error, Flags, Status, raw};

pub const PLAIN: Flags = Flags::empty();
pub const NOBODY: u32 = 65534;
pub const PAGE: usize = 4096;
/// In seconds, much longer than any test.
pub const DAY: usize = 86400;
/// The file over which [`lose_to`] loses.
pub const CONTESTED: &str = "contested";

/// `xbegin` with the kernel's own answer.
pub fn xbegin(flags: Flags) -> Result<usize, Errno> {
    try_sys!(SYS_XBEGIN.into(), flags.bits())
}

/// Runs `body` in a transaction, which must commit at its first attempt.
#[track_caller]
pub fn committed<T>(flags: Flags, body: impl FnOnce() -> T) -> T {
    raw::xbegin(flags | Flags::NO_AUTO_RETRY).expect("xbegin");
    let value = body();
    raw::xend().expect("xend");
    value
}

/// Runs `body` to its end in a transaction, and aborts that.
#[track_caller]
pub fn aborted(flags: Flags, body: impl FnOnce()) {
    match raw::xbegin(flags | Flags::NO_AUTO_RETRY) {
        Ok(_) => {
            body();
            raw::xabort(true).expect("xabort");
            assert!(flags.contains(Flags::NO_USER_ROLLBACK), "xabort returned");
        }
        Err(Error::RolledBack(_)) => {}
        Err(error) => panic!("xbegin: {error}"),
    }
    assert_eq!(last_cause(), Cause::Requested);
}

pub fn last_cause() -> Cause {
    raw::last_abort().unwrap().cause
}

#[track_caller]
pub fn status() -> Status {
    raw::status().unwrap().expect("a transaction")
}

pub fn is_inside() -> bool {
    raw::status().unwrap().is_some()
}

/// An outsider that wins every conflict, because it is more urgent.
pub fn rival() -> Outsider {
    let rival = Outsider::start();
    rival.run(|| _ = sys!(SYS_setpriority, PRIO_PROCESS, 0, -10));
    rival
}

/// Loses a conflict. It returns only under `NO_USER_ROLLBACK`. Call `rival.finish()` afterwards.
pub fn lose_to(rival: &Outsider) {
    write(CONTESTED, "loser");
    rival.begin(|| write(CONTESTED, "rival"));
    await_abort();
}

pub fn await_abort() {
    eventually("the transaction is aborted", || status().cause != Cause::None as u32);
}

/// Waits until the outsider sleeps on a transaction.
pub fn await_waiter(outsider: &Outsider) {
    let line = format!("  waiter pid={} ", outsider.pid());
    eventually("the outsider waits", || {
        assert!(!outsider.is_done(), "the outsider did not wait");
        read("/proc/tx/active").contains(&line)
    });
}

/// Makes a change and aborts it, while an outsider waits to make its own.
pub fn abort_against(own: impl FnOnce(), other: impl FnOnce() + Copy + Send + 'static) {
    let outsider = Outsider::start();
    aborted(PLAIN, || {
        own();
        outsider.begin(other);
        await_waiter(&outsider);
    });
    outsider.finish();
}

pub fn become_user(user: u32) {
    sys!(SYS_setresgid, user, user, user);
    sys!(SYS_setresuid, user, user, user);
}

#[track_caller]
pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

#[track_caller]
pub fn write(path: &str, text: &str) {
    fs::write(path, text).unwrap();
}

#[track_caller]
pub fn exists(path: &str) -> bool {
    Path::new(path).try_exists().unwrap()
}

#[track_caller]
pub fn names(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[track_caller]
pub fn open(path: &str) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

pub fn errno<T>(outcome: io::Result<T>) -> Option<Errno> {
    outcome.err().map(errno_of)
}

pub fn is_readable(fd: i32) -> bool {
    let mut watched = pollfd { fd, events: POLLIN, revents: 0 };
    sys!(SYS_poll, &raw mut watched, 1, 0) == 1
}

/// What a pipe holds now.
pub fn drain(pipe: &impl AsRawFd) -> String {
    let mut buffer = [0; PAGE];
    let fd = pipe.as_raw_fd();
    let len = if is_readable(fd) { sys!(SYS_read, fd, buffer.as_mut_ptr(), PAGE) } else { 0 };
    String::from_utf8_lossy(&buffer[..len]).into()
}

pub const fn signal_set(signal: i32) -> [u64; 1] {
    [1 << (signal - 1)]
}

pub fn block(signal: i32) {
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &signal_set(signal), 0, 8);
}

pub fn is_pending(signal: i32) -> bool {
    let mut pending = 0u64;
    sys!(SYS_rt_sigpending, &raw mut pending, 8);
    pending & signal_set(signal)[0] != 0
}

/// In seconds.
pub fn clock() -> usize {
    sys!(SYS_time, 0)
}

/// A call that cannot be rolled back.
pub fn set_clock(seconds: usize) -> Result<usize, Errno> {
    try_sys!(SYS_clock_settime, CLOCK_REALTIME, &[seconds, 0])
}

/// The host name and the domain name.
pub fn host_names() -> [String; 2] {
    let mut fields = [[0u8; 65]; 6];
    sys!(SYS_uname, &raw mut fields);
    [1, 5].map(|index| String::from_utf8_lossy(&fields[index]).trim_end_matches('\0').into())
}
