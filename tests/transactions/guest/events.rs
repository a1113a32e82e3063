//! Counters, timers, epolls and watches across the border of a transaction.

use escrow_guest_tests::events::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, sys, tests};
use libc::*;

use crate::support::{PLAIN, aborted, block, committed, is_pending, is_readable, signal_set, write};

pub const TESTS: &[Test] = tests![
    a_count_is_held_and_put_back,
    expiries_and_signals_are_put_back,
    an_edge_is_put_back,
    an_epoll_shows_each_side_its_own_view,
    a_file_closed_inside_leaves_its_epoll_for_the_members,
    events_wait_for_the_commit,
    a_watch_that_an_abort_restores_has_missed_nothing,
    a_watch_that_an_abort_removes_leaves_no_events,
    a_members_timer_fires_inside,
];

fn a_count_is_held_and_put_back() {
    let (fd, outsider) = (counter(2), Outsider::start());
    let trade = || {
        add(fd, 10).unwrap();
        assert_eq!(take_count(fd), Ok(12));
        add(fd, 5).unwrap();
        assert!(!outsider.ask(move || is_readable(fd)));
    };
    aborted(PLAIN, trade);
    committed(PLAIN, trade);
    assert_eq!(take_count(fd), Ok(5));
}

fn expiries_and_signals_are_put_back() {
    block(SIGUSR1);
    let (timer, signals) = (timer_file(), sys!(SYS_signalfd4, -1, &signal_set(SIGUSR1), 8, SFD_NONBLOCK));
    sys!(SYS_timerfd_settime, timer, TFD_TIMER_ABSTIME, &schedule(1, 0), 0);
    sys!(SYS_kill, std::process::id(), SIGUSR1);
    let consume = || {
        assert_eq!([take_count(timer), take_count(timer)], [Ok(1), Err(Errno::EAGAIN)]);
        assert_eq!(sys!(SYS_read, signals, [0u8; 256].as_mut_ptr(), 256), 128);
    };
    aborted(PLAIN, consume);
    committed(PLAIN, consume);
    assert!(!is_readable(timer) && !is_pending(SIGUSR1));
}

fn an_edge_is_put_back() {
    let fd = counter(1);
    let set = epoll(&[fd], EPOLLIN | EPOLLET);
    aborted(PLAIN, || assert_eq!([ready(set).len(), ready(set).len()], [1, 0]));
    assert_eq!([ready(set).len(), ready(set).len()], [1, 0]);
}

fn an_epoll_shows_each_side_its_own_view() {
    let fd = counter(0);
    let (set, outsider) = (epoll(&[fd], EPOLLIN), Outsider::start());
    committed(PLAIN, || {
        control(set, EPOLL_CTL_DEL, fd, 0).and(control(set, EPOLL_CTL_ADD, fd, EPOLLIN)).unwrap();
        add(fd, 1).unwrap();
        assert!(outsider.ask(move || ready(set).is_empty()));
        assert_eq!(ready(set), [(fd, EPOLLIN)]);
        outsider.begin(move || assert_eq!(wait_for(set, 1, -1), [(fd, EPOLLIN)]));
    });
    outsider.finish();
}

fn a_file_closed_inside_leaves_its_epoll_for_the_members() {
    let fd = counter(1);
    let set = epoll(&[fd], EPOLLIN);
    aborted(PLAIN, || {
        sys!(SYS_close, fd);
        assert_eq!(ready(set), []);
    });
    assert_eq!(ready(set), [(fd, EPOLLIN)]);
}

fn events_wait_for_the_commit() {
    let (fd, outsider) = (notifier(), Outsider::start());
    watch(fd, c".", IN_CREATE | IN_CLOSE_WRITE).unwrap();
    let create = || {
        write("new", "text");
        assert!(!outsider.ask(move || is_readable(fd)));
    };
    aborted(PLAIN, create);
    assert_eq!(notices(fd), []);
    committed(PLAIN, create);
    aborted(PLAIN, || assert_eq!(notices(fd).len(), 2));
    assert_eq!(notices(fd), [(IN_CREATE, "new".into()), (IN_CLOSE_WRITE, "new".into())]);
}

fn a_watch_that_an_abort_restores_has_missed_nothing() {
    let (fd, outsider) = (notifier(), Outsider::start());
    let id = watch(fd, c".", IN_CREATE).unwrap();
    aborted(PLAIN, || {
        sys!(SYS_inotify_rm_watch, fd, id);
        outsider.run(|| write("new", ""));
    });
    assert_eq!(notices(fd), [(IN_CREATE, "new".into())]);
}

fn a_watch_that_an_abort_removes_leaves_no_events() {
    let (fd, outsider) = (notifier(), Outsider::start());
    aborted(PLAIN, || {
        watch(fd, c".", IN_CREATE).unwrap();
        outsider.run(|| write("new", ""));
        assert!(is_readable(fd));
    });
    assert_eq!(notices(fd), []);
}

fn a_members_timer_fires_inside() {
    block(SIGUSR1);
    aborted(PLAIN, || {
        sys!(SYS_timer_settime, timer(SIGUSR1), 0, &schedule(1_000_000, 1_000_000), 0);
        eventually("it has fired", || is_pending(SIGUSR1));
    });
    assert!(!is_pending(SIGUSR1));
}
