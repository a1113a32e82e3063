//! epoll, eventfd, timerfd, signalfd, inotify and POSIX timers.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;

use escrow_guest_tests::events::*;
use escrow_guest_tests::sockets::{pair, readiness, receive, send};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, eventually, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    a_level_is_reported_until_it_is_gone,
    an_edge_is_reported_once_for_each_arrival,
    one_shot_waits_to_be_armed_again,
    a_sleeping_epoll_is_woken_through_another,
    a_full_socket_gives_an_edge_when_it_drains,
    ready_files_take_turns,
    an_interest_lasts_as_long_as_its_file,
    epoll_refuses_misuse,
    an_exclusive_interest_cannot_change_or_nest,
    a_signal_ends_a_wait_under_its_mask,
    a_counter_sums_and_a_semaphore_counts_down,
    a_timer_file_counts_its_expiries,
    a_signal_file_gives_the_readers_signals,
    a_timer_sends_one_signal_and_counts_the_rest,
    timers_do_not_pass_to_a_child,
    a_watch_reports_a_files_life,
    a_watch_ends_with_its_file_or_its_shot,
    a_flood_of_events_ends_in_an_overflow,
];

const BLOCKED: &[u64; 1] = &[1 << (SIGUSR1 - 1) | 1 << (SIGCHLD - 1)];

fn block_signals() {
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, BLOCKED, 0, 8);
}

fn a_level_is_reported_until_it_is_gone() {
    let (mut reader, mut writer) = io::pipe().unwrap();
    let fd = reader.as_raw_fd();
    let set = epoll(&[fd], EPOLLIN);
    assert_eq!(wait_for(set, 1, 5), []);
    writer.write_all(b"x").unwrap();
    assert_eq!([ready(set), ready(set)], [[(fd, EPOLLIN)]; 2]);
    reader.read_exact(&mut [0]).unwrap();
    assert_eq!(ready(set), []);
    drop(writer);
    assert_eq!(ready(set), [(fd, EPOLLHUP)]);
}

fn an_edge_is_reported_once_for_each_arrival() {
    let [a, b] = pair(SOCK_STREAM);
    send(a, "early").unwrap();
    let set = epoll(&[b], EPOLLIN | EPOLLRDHUP | EPOLLET);
    assert_eq!(ready(set), [(b, EPOLLIN)]);
    receive(b, 1).unwrap();
    assert_eq!(ready(set), []);
    sys!(SYS_shutdown, a, SHUT_WR);
    assert_eq!([ready(set), ready(set)], [vec![(b, EPOLLIN | EPOLLRDHUP)], vec![]]);
}

fn one_shot_waits_to_be_armed_again() {
    let fd = counter(1);
    let set = epoll(&[fd], EPOLLIN | EPOLLONESHOT);
    assert_eq!(ready(set), [(fd, EPOLLIN)]);
    add(fd, 1).unwrap();
    assert_eq!(ready(set), []);
    control(set, EPOLL_CTL_MOD, fd, EPOLLOUT).unwrap();
    assert_eq!(ready(set), [(fd, EPOLLOUT)]);
}

fn a_sleeping_epoll_is_woken_through_another() {
    let fd = timer_file();
    let inner = epoll(&[fd], EPOLLIN);
    let outer = epoll(&[inner], EPOLLIN);
    assert_eq!(readiness(outer), 0);
    sys!(SYS_timerfd_settime, fd, 0, &schedule(20_000_000, 0), 0);
    assert_eq!(wait_for(outer, 1, -1), [(inner, EPOLLIN)]);
    assert_eq!(readiness(outer), POLLIN);
    assert_eq!(control(inner, EPOLL_CTL_ADD, outer, EPOLLIN), Err(Errno::ELOOP));
}

fn a_full_socket_gives_an_edge_when_it_drains() {
    let [a, b] = pair(SOCK_STREAM);
    let set = epoll(&[a], EPOLLOUT | EPOLLET);
    assert_eq!(ready(set), [(a, EPOLLOUT)]);
    while send(a, &"x".repeat(5000)).is_ok() {}
    assert_eq!(ready(set), []);
    while receive(b, 5000).is_ok() {}
    assert_eq!(ready(set), [(a, EPOLLOUT)]);
}

fn ready_files_take_turns() {
    let fds = [1; 3].map(counter);
    let set = epoll(&fds, EPOLLIN);
    let mut served = [(); 3].map(|()| wait_for(set, 1, 0)[0].0);
    served.sort();
    assert_eq!(served, fds);
}

fn an_interest_lasts_as_long_as_its_file() {
    let fd = counter(1);
    let (set, copy) = (epoll(&[fd], EPOLLIN), sys!(SYS_dup, fd));
    sys!(SYS_close, fd);
    assert_eq!(ready(set), [(fd, EPOLLIN)]);
    sys!(SYS_close, copy);
    assert_eq!(ready(set), []);
}

fn epoll_refuses_misuse() {
    let (fd, regular) = (counter(0), File::create("file").unwrap());
    let set = epoll(&[fd], EPOLLIN);
    assert_eq!(control(set, EPOLL_CTL_ADD, fd, EPOLLIN), Err(Errno::EEXIST));
    assert_eq!(control(set, EPOLL_CTL_ADD, set, EPOLLIN), Err(Errno::EINVAL));
    assert_eq!(control(set, EPOLL_CTL_ADD, regular.as_raw_fd(), EPOLLIN), Err(Errno::EPERM));
    assert_eq!(control(fd, EPOLL_CTL_ADD, set, EPOLLIN), Err(Errno::EINVAL));
    assert_eq!([(); 2].map(|()| control(set, EPOLL_CTL_DEL, fd, 0)), [Ok(0), Err(Errno::ENOENT)]);
    assert_eq!(try_sys!(SYS_epoll_wait, set, &[0; 3], 0, 0), Err(Errno::EINVAL));
}

fn an_exclusive_interest_cannot_change_or_nest() {
    let (plain, exclusive, wanted) = (counter(0), counter(0), EPOLLIN | EPOLLEXCLUSIVE);
    let set = epoll(&[plain], EPOLLIN);
    assert_eq!(control(set, EPOLL_CTL_ADD, epoll(&[], 0), wanted), Err(Errno::EINVAL));
    assert_eq!(control(set, EPOLL_CTL_ADD, exclusive, wanted | EPOLLONESHOT), Err(Errno::EINVAL));
    control(set, EPOLL_CTL_ADD, exclusive, wanted).unwrap();
    assert_eq!(control(set, EPOLL_CTL_MOD, exclusive, EPOLLIN), Err(Errno::EINVAL));
    assert_eq!(control(set, EPOLL_CTL_MOD, plain, wanted), Err(Errno::EINVAL));
}

fn a_signal_ends_a_wait_under_its_mask() {
    extern "C" fn ignore(_: i32) {}
    block_signals();
    // SAFETY: the handler does nothing.
    unsafe { signal(SIGUSR1, ignore as extern "C" fn(i32) as usize) };
    sys!(SYS_kill, std::process::id(), SIGUSR1);
    let outcome = try_sys!(SYS_epoll_pwait, epoll(&[], 0), [0; 3].as_mut_ptr(), 1, -1, &[0u64], 8);
    assert_eq!(outcome, Err(Errno::EINTR));
}

fn a_counter_sums_and_a_semaphore_counts_down() {
    let fd = counter(2);
    add(fd, 3).unwrap();
    assert_eq!([take_count(fd), take_count(fd)], [Ok(5), Err(Errno::EAGAIN)]);
    let outcomes = [u64::MAX, u64::MAX - 1, 1].map(|amount| add(fd, amount));
    assert_eq!((outcomes, readiness(fd)), ([Err(Errno::EINVAL), Ok(8), Err(Errno::EAGAIN)], POLLIN));
    assert_eq!(try_sys!(SYS_read, fd, [0u8; 4].as_mut_ptr(), 4), Err(Errno::EINVAL));
    let semaphore = sys!(SYS_eventfd2, 0, EFD_SEMAPHORE) as i32;
    let child = fork(|| _ = add(semaphore, 2).unwrap());
    assert_eq!([take_count(semaphore), take_count(semaphore)], [Ok(1); 2]);
    child.succeeds();
}

/// When the wall clock read two and a half hours less.
fn a_while_ago() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64 - 5 * HOUR / 2
}

fn a_timer_file_counts_its_expiries() {
    let fd = timer_file();
    assert_eq!((take_count(fd), is_set(SYS_timerfd_gettime, fd)), (Err(Errno::EAGAIN), Ok(false)));
    sys!(SYS_timerfd_settime, fd, 0, &schedule(HOUR, 0), 0);
    assert_eq!((take_count(fd), is_set(SYS_timerfd_gettime, fd)), (Err(Errno::EAGAIN), Ok(true)));
    sys!(SYS_timerfd_settime, fd, TFD_TIMER_ABSTIME, &schedule(1, 1_000_000), 0);
    eventually("it has expired", || readiness(fd) == POLLIN);
    assert!(take_count(fd).unwrap() > 1);
    let blocking = sys!(SYS_timerfd_create, CLOCK_REALTIME, 0) as i32;
    sys!(SYS_timerfd_settime, blocking, TFD_TIMER_ABSTIME, &schedule(a_while_ago(), HOUR), 0);
    assert_eq!(take_count(blocking), Ok(3));
    assert_eq!(try_sys!(SYS_timerfd_settime, fd, 0, &[0i64, 0, 0, -1], 0), Err(Errno::EINVAL));
}

/// The words of a `signalfd_siginfo`.
fn next_signal(fd: usize) -> [i32; 32] {
    let mut record = [0; 32];
    assert_eq!(sys!(SYS_read, fd, &raw mut record, 128), 128);
    record
}

fn a_signal_file_gives_the_readers_signals() {
    block_signals();
    let fd = sys!(SYS_signalfd4, -1, BLOCKED, 8, 0);
    let set = epoll(&[fd as i32], EPOLLIN);
    assert_eq!(ready(set), []);
    let child = fork(|| {
        sys!(SYS_kill, std::process::id(), SIGUSR1);
        assert_eq!(next_signal(fd)[..4], [SIGUSR1, 0, SI_USER, std::process::id() as i32]);
        std::process::exit(7);
    });
    assert_eq!(wait_for(set, 1, -1), [(fd as i32, EPOLLIN)]);
    let record = next_signal(fd);
    assert_eq!((&record[..4], record[10]), (&[SIGCHLD, 0, CLD_EXITED, child.pid][..], 7));
}

fn a_timer_sends_one_signal_and_counts_the_rest() {
    block_signals();
    let (fd, id) = (sys!(SYS_signalfd4, -1, BLOCKED, 8, 0), timer(SIGUSR1));
    sys!(SYS_timer_settime, id, 0, &schedule(1_000_000, HOUR), 0);
    let record = next_signal(fd);
    assert_eq!([0, 2, 6, 8, 11].map(|index| record[index]), [SIGUSR1, SI_TIMER, id, 0, 77]);
    assert_eq!(is_set(SYS_timer_gettime, id), Ok(true));
    let mut alarm = 0;
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, &[1u64 << (SIGALRM - 1)], 0, 8);
    sys!(SYS_timer_create, CLOCK_REALTIME, 0, &raw mut alarm);
    sys!(SYS_timer_settime, alarm, TIMER_ABSTIME, &schedule(a_while_ago(), HOUR), 0);
    assert_eq!(sys!(SYS_rt_sigtimedwait, &[1u64 << (SIGALRM - 1)], 0, 0, 8), SIGALRM as usize);
    assert_eq!(sys!(SYS_timer_getoverrun, alarm), 2);
}

fn timers_do_not_pass_to_a_child() {
    let id = timer(SIGUSR1);
    fork(|| assert_eq!(is_set(SYS_timer_gettime, id), Err(Errno::EINVAL))).succeeds();
    assert_eq!([(); 2].map(|()| try_sys!(SYS_timer_delete, id)), [Ok(0), Err(Errno::EINVAL)]);
}

fn a_watch_reports_a_files_life() {
    let fd = notifier();
    watch(fd, c".", IN_ALL_EVENTS).unwrap();
    fs::write("a", "text").and(fs::read("a")).unwrap();
    fs::rename("a", "b").and(fs::remove_file("b")).and(fs::create_dir("c")).unwrap();
    assert_eq!(try_sys!(SYS_read, fd, [0u8; 16].as_mut_ptr(), 16), Err(Errno::EINVAL));
    let of_a =
        [IN_CREATE, IN_OPEN, IN_MODIFY, IN_CLOSE_WRITE, IN_OPEN, IN_ACCESS, IN_CLOSE_NOWRITE, IN_MOVED_FROM];
    let rest = [(IN_MOVED_TO, "b"), (IN_DELETE, "b"), (IN_CREATE | IN_ISDIR, "c")];
    let expected = of_a.map(|events| (events, "a")).into_iter().chain(rest);
    assert_eq!(notices(fd), expected.map(|(events, name)| (events, name.into())).collect::<Vec<_>>());
}

fn a_watch_ends_with_its_file_or_its_shot() {
    let fd = notifier();
    let events = || notices(fd).into_iter().map(|(events, _)| events).collect::<Vec<_>>();
    fs::write("file", "").unwrap();
    let id = watch(fd, c"file", IN_MODIFY | IN_ONESHOT).unwrap();
    assert_eq!(watch(fd, c"file", IN_OPEN | IN_MASK_CREATE), Err(Errno::EEXIST));
    assert_eq!(watch(fd, c"file", IN_OPEN | IN_ONLYDIR), Err(Errno::ENOTDIR));
    fs::write("file", "one").and(fs::write("file", "two")).unwrap();
    assert_eq!(events(), [IN_MODIFY, IN_IGNORED]);
    assert_eq!(try_sys!(SYS_inotify_rm_watch, fd, id), Err(Errno::EINVAL));
    assert_eq!(watch(fd, c"file", IN_DELETE_SELF), watch(fd, c"file", IN_MOVE_SELF | IN_MASK_ADD));
    fs::rename("file", "moved").and(fs::remove_file("moved")).unwrap();
    assert_eq!(events(), [IN_MOVE_SELF, IN_DELETE_SELF, IN_IGNORED]);
}

fn a_flood_of_events_ends_in_an_overflow() {
    let fd = notifier();
    watch(fd, c".", IN_OPEN | IN_CLOSE).unwrap();
    (0..8200).for_each(|_| drop(File::open(".").unwrap()));
    let all = notices(fd);
    assert_eq!((all.len(), all[16384].0), (16385, IN_Q_OVERFLOW));
}
