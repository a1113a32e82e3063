//! Epolls, counters, timers and watches, by their descriptors' numbers. None of them blocks.

use std::ffi::CStr;

use libc::*;

use crate::sys::Errno;
use crate::{sys, try_sys};

pub const HOUR: i64 = 3_600_000_000_000;

pub fn counter(initial: u32) -> i32 {
    sys!(SYS_eventfd2, initial, EFD_NONBLOCK) as i32
}

pub fn add(fd: i32, amount: u64) -> Result<usize, Errno> {
    try_sys!(SYS_write, fd, &[amount], 8)
}

/// Of a counter or a timer.
pub fn take_count(fd: i32) -> Result<u64, Errno> {
    let mut count = 0;
    try_sys!(SYS_read, fd, &raw mut count, 8).map(|_| count)
}

/// An epoll that watches each of `fds` for `events`.
pub fn epoll(fds: &[i32], events: i32) -> i32 {
    let epoll = sys!(SYS_epoll_create1, 0) as i32;
    fds.iter().for_each(|&fd| _ = control(epoll, EPOLL_CTL_ADD, fd, events).unwrap());
    epoll
}

pub fn control(epoll: i32, operation: i32, fd: i32, events: i32) -> Result<usize, Errno> {
    try_sys!(SYS_epoll_ctl, epoll, operation, fd, &[events, fd, 0])
}

/// Up to `room` descriptors, each with its events.
pub fn wait_for(epoll: i32, room: usize, milliseconds: i32) -> Vec<(i32, i32)> {
    let mut found = vec![[0i32; 3]; room];
    let count = sys!(SYS_epoll_wait, epoll, found.as_mut_ptr(), room, milliseconds);
    found[..count].iter().map(|&[events, fd, _]| (fd, events)).collect()
}

pub fn ready(epoll: i32) -> Vec<(i32, i32)> {
    wait_for(epoll, 8, 0)
}

/// An `itimerspec`, from nanoseconds.
pub const fn schedule(first: i64, interval: i64) -> [i64; 4] {
    const SECOND: i64 = 1_000_000_000;
    [interval / SECOND, interval % SECOND, first / SECOND, first % SECOND]
}

pub fn timer_file() -> i32 {
    sys!(SYS_timerfd_create, CLOCK_MONOTONIC, TFD_NONBLOCK) as i32
}

/// A POSIX timer that sends `signal` with the value 77.
pub fn timer(signal: i32) -> i32 {
    let (mut how, mut id) = ([0; 16], -1);
    how[..4].copy_from_slice(&[77, 0, signal, SIGEV_SIGNAL]);
    sys!(SYS_timer_create, CLOCK_MONOTONIC, &how, &raw mut id);
    id
}

/// Whether the timer is on, by `timer_gettime` or `timerfd_gettime`.
pub fn is_set(number: i64, timer: i32) -> Result<bool, Errno> {
    let mut times = [0i64; 4];
    try_sys!(number, timer, &raw mut times).map(|_| times[2..] != [0, 0])
}

pub fn notifier() -> i32 {
    sys!(SYS_inotify_init1, IN_NONBLOCK) as i32
}

pub fn watch(notifier: i32, path: &CStr, mask: u32) -> Result<i32, Errno> {
    try_sys!(SYS_inotify_add_watch, notifier, path, mask).map(|id| id as i32)
}

/// The events that wait, each with its name.
pub fn notices(notifier: i32) -> Vec<(u32, String)> {
    let mut bytes = vec![0u8; 1 << 20];
    let len = try_sys!(SYS_read, notifier, bytes.as_mut_ptr(), bytes.len()).unwrap_or(0);
    let (mut rest, mut found) = (&bytes[..len], Vec::new());
    while let Some((head, tail)) = rest.split_first_chunk::<16>() {
        let word = |index: usize| u32::from_ne_bytes(head.as_chunks().0[index]);
        let (name, tail) = tail.split_at(word(3) as usize);
        found.push((word(1), String::from_utf8_lossy(name).trim_end_matches('\0').into()));
        rest = tail;
    }
    found
}

/// Nanoseconds, by the call and not the vDSO.
pub fn now(clock: i32) -> i64 {
    let mut time = [0i64; 2];
    sys!(SYS_clock_gettime, clock, &raw mut time);
    time[0] * 1_000_000_000 + time[1]
}

/// Has each of `signals` wait for [`take_signal`].
pub fn block_signals(signals: &[i32]) {
    sys!(
        SYS_rt_sigprocmask,
        SIG_BLOCK,
        &[signals.iter().map(|signal| 1u64 << (signal - 1)).sum::<u64>()],
        0,
        8
    );
}

/// The start of its `siginfo_t`, if it comes within `nanos`.
pub fn take_signal(signal: i32, nanos: i64) -> Option<[i32; 8]> {
    let (mut info, [.., seconds, nanos]) = ([0; 32], schedule(nanos, 0));
    let taken = try_sys!(SYS_rt_sigtimedwait, &[1u64 << (signal - 1)], &raw mut info, &[seconds, nanos], 8);
    taken.ok().and(info.first_chunk().copied())
}

/// Waits until the main thread of `pid` sleeps.
pub fn until_asleep(pid: i32) {
    let status = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    crate::eventually("it sleeps", || status().contains("State:\tS"));
}
