//! The cases for sockets, pipes, timers and the files that report events, in the form of [`super::cases`].

use std::fmt::Debug;

use escrow_guest_tests::events::*;
use escrow_guest_tests::sockets::{
    accept, address, bind, connect, listener, name, option, pair, readiness, send, socket,
};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, sys, try_sys};
use libc::*;

use super::cases::cases;
use super::check;
use super::outsider::Outsider::{self, *};
use super::scene::FILE;
use super::state::{Aspect, written};
use crate::support::{is_inside, is_readable, signal_set};

/// The descriptors that a case prepares.
const NEAR: i32 = 16;
const FAR: i32 = 17;
const NOTIFIER: i32 = 18;
const SOURCE: i32 = 19;
/// The id of a process's first timer, and of a notifier's first watch.
const TIMER: i32 = 0;
const WATCH: i32 = 1;

cases! { number, scene;
    socket(AF_UNIX, SOCK_STREAM, 0) => Descriptors;
    socketpair(AF_UNIX, SOCK_STREAM, 0, [0i32; 2].as_mut_ptr()) => Descriptors;
    bind(NEAR, &address("new")[..], 5) => Names after place([socket(SOCK_STREAM)]);
    listen(NEAR, 1) => Streams after (place([socket(SOCK_STREAM)]), bind(NEAR, "new").unwrap());
    connect(FAR, &address("new")[..], 5) => Streams after server_and_client();
    accept(NEAR, 0, 0) => Streams after (server_and_client(), connect(FAR, "new").unwrap()), CONNECTS;
    accept4(NEAR, 0, 0, SOCK_CLOEXEC) => Streams after (server_and_client(), connect(FAR, "new").unwrap()), CONNECTS;
    shutdown(NEAR, SHUT_WR) => Streams after place(pair(SOCK_STREAM));
    setsockopt(NEAR, SOL_SOCKET, SO_PASSCRED, &[1], 4) => Streams after place(pair(SOCK_STREAM));
    sendto(NEAR, c"new", 3, 0, 0, 0) => Streams after place(pair(SOCK_STREAM));
    sendmsg { transfer(number, 0) } => Streams after place(pair(SOCK_SEQPACKET));
    sendmmsg { transfer(number, 1) } => Streams after place(pair(SOCK_DGRAM));
    recvfrom(NEAR, [0u8; 4].as_mut_ptr(), 4, 0, 0, 0) => Streams after with_input(SOCK_STREAM), WRITES_MORE;
    recvmsg { transfer(number, 0) } => Streams after with_input(SOCK_SEQPACKET), WRITES_MORE;
    recvmmsg { transfer(number, 1) } => Streams after with_input(SOCK_DGRAM), WRITES_MORE;

    epoll_create(1) => Descriptors;
    epoll_create1(EPOLL_CLOEXEC) => Descriptors;
    epoll_ctl(NEAR, EPOLL_CTL_ADD, FAR, &[EPOLLIN, 0, 0]) => Streams after place([epoll(&[], 0), counter(1)]);
    epoll_wait(NEAR, [0; 3].as_mut_ptr(), 1, 0) => Streams after with_one_shot(), ADDS_ONE;
    epoll_pwait(NEAR, [0; 3].as_mut_ptr(), 1, 0, 0, 8) => Streams after with_one_shot(), ADDS_ONE;
    epoll_pwait2(NEAR, [0; 3].as_mut_ptr(), 1, &[0i64; 2], 0, 8) => Streams after with_one_shot(), ADDS_ONE;
    eventfd(0) => Descriptors;
    eventfd2(0, EFD_SEMAPHORE) => Descriptors;
    signalfd(-1, &signal_set(SIGUSR1), 8) => Descriptors;
    signalfd4(NEAR, &signal_set(SIGUSR1), 8, 0) => Streams after with_unwanted_signal();
    timerfd_create(CLOCK_MONOTONIC, 0) => Descriptors;
    timerfd_settime(NEAR, 0, &schedule(HOUR, 0), 0) => Streams after place([timer_file()]);
    timer_create(CLOCK_MONOTONIC, 0, [0].as_mut_ptr()) => Streams;
    timer_settime(TIMER, 0, &schedule(HOUR, 0), 0) => Streams after timer(SIGUSR1);
    timer_delete(TIMER) => Streams after timer(SIGUSR1);
    inotify_init() => Descriptors;
    inotify_init1(IN_CLOEXEC) => Descriptors;
    inotify_add_watch(NOTIFIER, c"file", IN_OPEN) => Watch after place_notifier();
    inotify_rm_watch(NOTIFIER, WATCH) => Watch after (place_notifier(), watch(NOTIFIER, c"file", IN_OPEN));

    splice(NEAR, 0, FILE, 0, 3, 0) => Contents after sys!(SYS_write, place_pipe(), c"old", 3), WRITES_MORE;
    tee(SOURCE, FAR, 3, 0) => Streams after with_two_pipes();
    vmsplice(FAR, &[c"new".as_ptr() as usize, 3], 1, 0) => Streams after place_pipe();
    write / pipe (FAR, c"new", 3) => Streams after place_pipe();
    read / pipe (NEAR, [0u8; 4].as_mut_ptr(), 4) => Streams after sys!(SYS_write, place_pipe(), c"old", 3), WRITES_MORE;
    fcntl / pipe_size (FAR, F_SETPIPE_SZ, 4096) => Streams after place_pipe();
    write / eventfd (NEAR, &[1u64], 8) => Streams after place([counter(0)]);
    read / eventfd (NEAR, [0u64].as_mut_ptr(), 8) => Streams after place([counter(1)]),
        AtOnce(|| _ = add(NEAR, 2), || take_count(NEAR) == Ok(3));

    write / terminal (FAR, c"new", 3) => Streams after place_terminal();
    ioctl / terminal_modes (FAR, TCSETS, &[0, 0, B38400 | CS8 | CREAD, 0, 0, 0, 0, 0, 0]) => Streams after place_terminal();
    ioctl / window_size (NEAR, TIOCSWINSZ, &[24u16, 80, 0, 0]) => Streams after place_terminal();
}

/// The input that the member took comes back, ahead of what the outsider has sent since.
const WRITES_MORE: Outsider = AtOnce(|| _ = sys!(SYS_write, FAR, c"more", 4), || drain(NEAR) == b"oldmore");
/// The same for connections.
const CONNECTS: Outsider = AtOnce(
    || _ = connect(socket(SOCK_STREAM), "new").unwrap(),
    || (0..).take_while(|_| is_readable(NEAR) && accept(NEAR).is_ok()).count() == 2,
);
/// The same for events.
const ADDS_ONE: Outsider =
    AtOnce(|| _ = control(NEAR, EPOLL_CTL_ADD, counter(1), EPOLLIN).unwrap(), || ready(NEAR).len() == 2);

fn drain(fd: i32) -> Vec<u8> {
    let mut all = Vec::new();
    while is_readable(fd) {
        let mut bytes = [0; 8];
        let len = sys!(SYS_read, fd, bytes.as_mut_ptr(), bytes.len());
        all.extend(&bytes[..len]);
    }
    all
}

pub fn observe() -> impl Debug {
    let describe = |fd| {
        let names = [SYS_getsockname, SYS_getpeername].map(|number| name(number, fd));
        let options = [SO_ACCEPTCONN, SO_PASSCRED].map(|name| option::<1>(fd, name));
        let terminal =
            [TCGETS, TIOCGWINSZ].map(|request| written::<5>(|out| try_sys!(SYS_ioctl, fd, request, out)));
        let pipe_size = try_sys!(SYS_fcntl, fd, F_GETPIPE_SZ);
        (readiness(fd), names, options, is_set(SYS_timerfd_gettime, fd), terminal, pipe_size)
    };
    ([NEAR, FAR].map(describe), [TIMER, TIMER + 1].map(|id| is_set(SYS_timer_gettime, id)))
}

/// A member gets no events, so it can only try to make the watch. An outsider's try could have to wait.
pub fn is_watched() -> bool {
    if super::has_transactions() && is_inside() {
        let made = watch(NOTIFIER, c"file", IN_OPEN | IN_MASK_CREATE);
        return made.map(|id| sys!(SYS_inotify_rm_watch, NOTIFIER, id)) == Err(Errno::EEXIST);
    }
    let has_events = || try_sys!(SYS_read, NOTIFIER, [0u8; 4096].as_mut_ptr(), 4096).is_ok();
    while has_events() {}
    std::fs::File::open("file").is_ok() && has_events()
}

/// Makes them [`NEAR`] and [`FAR`].
fn place<const N: usize>(fds: [i32; N]) {
    fds.into_iter().zip([NEAR, FAR]).for_each(|(fd, place)| _ = sys!(SYS_dup2, fd, place));
}

fn server_and_client() {
    place([listener(SOCK_STREAM, "new"), socket(SOCK_STREAM)]);
}

fn with_input(kind: i32) {
    place(pair(kind));
    send(FAR, "old").unwrap();
}

/// Makes a call that takes message headers. `third` is its flags, or its count.
fn transfer(number: i64, third: usize) {
    let mut bytes = *b"new";
    let segment = [bytes.as_mut_ptr() as usize, bytes.len()];
    sys!(number, NEAR, [0, 0, segment.as_ptr() as usize, 1, 0, 0, 0, 0].as_mut_ptr(), third, 0, 0);
}

fn with_one_shot() {
    place([epoll(&[counter(1)], EPOLLIN | EPOLLONESHOT)]);
}

fn with_unwanted_signal() {
    place([sys!(SYS_signalfd, -1, &signal_set(SIGUSR2), 8) as i32]);
    sys!(SYS_kill, std::process::id(), SIGUSR1);
}

fn place_notifier() {
    sys!(SYS_dup2, notifier(), NOTIFIER);
}

/// The master is [`NEAR`].
fn place_terminal() {
    let master = sys!(SYS_open, c"/dev/ptmx", O_RDWR | O_NOCTTY);
    sys!(SYS_ioctl, master, TIOCSPTLCK, &[0]);
    place([master, sys!(SYS_ioctl, master, TIOCGPTPEER, O_RDWR | O_NOCTTY)].map(|fd| fd as i32));
}

/// Gives the end to write.
fn place_pipe() -> i32 {
    let mut ends = [0; 2];
    sys!(SYS_pipe, &raw mut ends);
    place(ends);
    FAR
}

/// [`SOURCE`] has input, and the pipe in the usual place is empty.
fn with_two_pipes() {
    sys!(SYS_write, place_pipe(), c"new", 3);
    sys!(SYS_dup2, NEAR, SOURCE);
    place_pipe();
}
