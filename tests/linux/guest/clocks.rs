//! Setting and slewing the wall clock. Each test leaves it as it was.

use std::time::{Duration, SystemTime};

use escrow_guest_tests::events::{
    HOUR, block_signals, epoll, now, schedule, take_count, take_signal, until_asleep, wait_for,
};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_timer_file_hears_that_the_clock_was_set,
    only_absolute_times_follow_the_clock,
    the_rate_moves_every_clock_but_the_raw_one,
    an_offset_is_made_up_gradually,
    atomic_time_keeps_its_distance,
    the_overruns_are_those_of_the_signal_taken,
    only_root_changes_the_clock_or_sets_an_alarm,
];

fn adjust(modes: u32, fill: impl FnOnce(&mut timex)) -> Result<timex, Errno> {
    // SAFETY: it is made of integers.
    let mut request = timex { modes, ..unsafe { std::mem::zeroed() } };
    fill(&mut request);
    try_sys!(SYS_adjtimex, &raw mut request).map(|_| request)
}

fn step(seconds: i64) {
    adjust(ADJ_SETOFFSET, |request| request.time.tv_sec = seconds).unwrap();
}

fn a_timer_file_hears_that_the_clock_was_set() {
    let timer = |flags| {
        let fd = sys!(SYS_timerfd_create, CLOCK_REALTIME, TFD_NONBLOCK) as i32;
        sys!(SYS_timerfd_settime, fd, TFD_TIMER_ABSTIME | flags, &[0, 0, i64::MAX, 0], 0);
        fd
    };
    let (asks, other) = (timer(TFD_TIMER_CANCEL_ON_SET), timer(0));
    let epoll = epoll(&[asks, other], EPOLLIN);
    for seconds in [5, -5] {
        assert_eq!(wait_for(epoll, 2, 10), []);
        step(seconds);
        assert_eq!(wait_for(epoll, 2, -1), [(asks, EPOLLIN)]);
        assert_eq!([asks, asks].map(take_count), [Err(Errno::ECANCELED), Err(Errno::EAGAIN)]);
    }
}

fn only_absolute_times_follow_the_clock() {
    let later = schedule(now(CLOCK_REALTIME) + HOUR, 0);
    let [absolute, relative] = [(); 2].map(|()| sys!(SYS_timerfd_create, CLOCK_REALTIME, 0) as i32);
    sys!(SYS_timerfd_settime, absolute, TFD_TIMER_ABSTIME, &later, 0);
    sys!(SYS_timerfd_settime, relative, 0, &schedule(HOUR, 0), 0);
    let mut id = 0;
    block_signals(&[SIGALRM]);
    sys!(SYS_timer_create, CLOCK_REALTIME, 0, &raw mut id);
    sys!(SYS_timer_settime, id, TIMER_ABSTIME, &later, 0);
    let sleeper =
        fork(|| _ = sys!(SYS_clock_nanosleep, CLOCK_REALTIME, TIMER_ABSTIME, &[later[2], later[3]], 0));
    until_asleep(sleeper.pid);
    step(7200);
    sleeper.succeeds();
    let (rung, signal) = (wait_for(epoll(&[absolute, relative], EPOLLIN), 2, -1), take_signal(SIGALRM, HOUR));
    step(-7200);
    assert_eq!((rung, signal.is_some()), (vec![(absolute, EPOLLIN)], true));
}

/// The least and the most that the monotonic clock can be ahead of the raw one.
fn lead() -> [i64; 2] {
    let [before, slewed, after] = [CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW].map(now);
    [slewed - after, slewed - before]
}

fn the_rate_moves_every_clock_but_the_raw_one() {
    let [_, at_first] = lead();
    adjust(ADJ_TICK, |request| request.tick = 11_000).unwrap();
    eventually("the clock has gained", || lead()[0] > at_first + 20_000_000);
    for clock in [CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW] {
        let (before, mut time) = (now(clock), timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: it writes only `time`.
        unsafe { clock_gettime(clock, &mut time) };
        assert!(
            (before..=now(clock)).contains(&(time.tv_sec * 1_000_000_000 + time.tv_nsec)),
            "the vDSO's {clock}"
        );
    }
    adjust(ADJ_TICK, |request| request.tick = 9000).unwrap();
    let (began, length) = (SystemTime::now(), Duration::from_millis(50));
    std::thread::sleep(length);
    assert!(began.elapsed().unwrap() >= length);
    eventually("the clock has lost", || lead()[1] < at_first);
    adjust(ADJ_TICK, |request| request.tick = 10_000).unwrap();
    assert_eq!(adjust(ADJ_TICK, |request| request.tick = 8999).err(), Some(Errno::EINVAL));
}

fn an_offset_is_made_up_gradually() {
    let at_first = (0..20).map(|_| lead()[1]).min().unwrap();
    adjust(ADJ_OFFSET_SINGLESHOT, |request| request.offset = 1_000_000).unwrap();
    eventually("the clock has gained", || lead()[0] > at_first + 100_000);
    let left = adjust(ADJ_OFFSET_SINGLESHOT, |_| ()).unwrap().offset;
    assert!((900_000..1_000_000).contains(&left), "{left}");
}

fn atomic_time_keeps_its_distance() {
    assert_eq!(adjust(ADJ_TAI, |request| request.constant = 37).unwrap().tai, 37);
    let [before, atomic, after] = [CLOCK_REALTIME, CLOCK_TAI, CLOCK_REALTIME].map(now);
    adjust(ADJ_TAI, |_| ()).unwrap();
    assert!((before..=after).contains(&(atomic - 37_000_000_000)));
}

fn only_root_changes_the_clock_or_sets_an_alarm() {
    sys!(SYS_timerfd_create, CLOCK_BOOTTIME_ALARM, 0);
    sys!(SYS_setuid, 1);
    assert_eq!(try_sys!(SYS_timerfd_create, CLOCK_BOOTTIME_ALARM, 0), Err(Errno::EPERM));
    assert_eq!(adjust(ADJ_FREQUENCY, |_| ()).err(), Some(Errno::EPERM));
    assert_eq!(adjust(0, |_| ()).unwrap().tick, 10_000);
}

fn the_overruns_are_those_of_the_signal_taken() {
    block_signals(&[SIGUSR1]);
    let id = escrow_guest_tests::events::timer(SIGUSR1);
    sys!(SYS_timer_settime, id, TIMER_ABSTIME, &schedule(1, 1_000_000), 0);
    let overruns = take_signal(SIGUSR1, HOUR).unwrap()[5];
    std::thread::sleep(Duration::from_millis(5));
    assert_eq!((overruns > 0, sys!(SYS_timer_getoverrun, id)), (true, overruns as usize));
}
