//! Counters, timers, epolls and watches across the border of a transaction.

use escrow_guest_tests::events::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, sys, tests};
use libc::*;

use crate::support::{
    PLAIN, abort_against, aborted, block, committed, is_pending, is_readable, signal_set, write,
};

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
    a_timerfd_that_is_set_inside_expires_for_members_alone,
    an_abort_leaves_the_timerfd_that_an_outsider_set,
    a_signalfd_keeps_its_mask_outside_until_the_commit,
    a_new_watch_or_mask_gives_outsiders_nothing_until_the_commit,
    an_abort_leaves_the_mask_that_an_outsider_gave_a_watch,
    a_watch_that_is_added_inside_hears_of_members_at_once_and_only_once,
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

fn a_timerfd_that_is_set_inside_expires_for_members_alone() {
    let (timer, outsider) = (timer_file(), Outsider::start());
    let expire = || {
        sys!(SYS_timerfd_settime, timer, 0, &schedule(1_000_000, 0), 0);
        sys!(SYS_poll, &mut pollfd { fd: timer, events: POLLIN, revents: 0 } as *mut _, 1, -1);
        assert!(!outsider.ask(move || is_readable(timer)));
    };
    aborted(PLAIN, expire);
    assert!(!is_readable(timer));
    committed(PLAIN, expire);
    assert!(outsider.ask(move || take_count(timer) == Ok(1)));
}

fn an_abort_leaves_the_timerfd_that_an_outsider_set() {
    let timer = timer_file();
    let set = move |at| _ = sys!(SYS_timerfd_settime, timer, TFD_TIMER_ABSTIME, &schedule(at, 0), 0);
    abort_against(|| set(0), move || set(1));
    assert_eq!(take_count(timer), Ok(1));
}

fn a_signalfd_keeps_its_mask_outside_until_the_commit() {
    block(SIGUSR1);
    let fd = sys!(SYS_signalfd, -1, &signal_set(SIGUSR2), 8) as i32;
    let outsider = Outsider::start();
    sys!(SYS_kill, outsider.pid(), SIGUSR1);
    let change = || {
        sys!(SYS_signalfd, fd, &signal_set(SIGUSR1), 8);
        assert!(!outsider.ask(move || is_readable(fd)));
    };
    aborted(PLAIN, change);
    committed(PLAIN, change);
    assert!(outsider.ask(move || is_readable(fd)));
}

fn a_new_watch_or_mask_gives_outsiders_nothing_until_the_commit() {
    let (fd, outsider) = (notifier(), Outsider::start());
    write("file", "");
    let changes: [(_, fn()); 2] =
        [(IN_MODIFY, || write("file", "new")), (IN_ATTRIB, || _ = sys!(SYS_chmod, c"file", 0o600))];
    for (mask, change) in changes {
        let watch_and_wait = || {
            watch(fd, c".", mask).unwrap();
            outsider.run(change);
            assert!(is_readable(fd) && !outsider.ask(move || is_readable(fd)));
        };
        aborted(PLAIN, watch_and_wait);
        assert_eq!(notices(fd), []);
        committed(PLAIN, watch_and_wait);
        assert_eq!(notices(fd), [(mask, "file".into())]);
    }
}

fn an_abort_leaves_the_mask_that_an_outsider_gave_a_watch() {
    let fd = notifier();
    let set = move |mask| _ = watch(fd, c".", mask).unwrap();
    set(IN_ATTRIB);
    abort_against(|| set(IN_DELETE), move || set(IN_CREATE));
    write("new", "");
    assert_eq!(notices(fd), [(IN_CREATE, "new".into())]);
}

fn a_watch_that_is_added_inside_hears_of_members_at_once_and_only_once() {
    let (older, file) = (notifier(), std::fs::File::create("file").unwrap());
    let modify = || _ = sys!(SYS_write, &file, c"x", 1);
    let both = committed(PLAIN, || {
        let both = [older, notifier()];
        both.iter().for_each(|&fd| _ = watch(fd, c"file", IN_MODIFY).unwrap());
        for _ in 0..2 {
            modify();
            both.iter().for_each(|&fd| assert_eq!(notices(fd), [(IN_MODIFY, String::new())]));
        }
        both
    });
    both.iter().for_each(|&fd| assert_eq!(notices(fd), []));
    committed(PLAIN, modify);
    both.iter().for_each(|&fd| assert_eq!(notices(fd).len(), 1));
}
