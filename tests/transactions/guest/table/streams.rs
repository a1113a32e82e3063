//! The cases for sockets and other files with no name, in the form of [`super::cases`].

use std::fmt::Debug;

use escrow_guest_tests::sockets::{
    address, bind, connect, listener, name, option, pair, readiness, send, socket,
};
use escrow_guest_tests::{Test, sys};
use libc::*;

use super::cases::cases;
use super::check;
use super::state::Aspect;

/// The descriptors that a case prepares.
const NEAR: i32 = 16;
const FAR: i32 = 17;

cases! { number, scene;
    socket(AF_UNIX, SOCK_STREAM, 0) => Descriptors;
    socketpair(AF_UNIX, SOCK_STREAM, 0, [0i32; 2].as_mut_ptr()) => Descriptors;
    bind(NEAR, &address("new")[..], 5) => Names after place([socket(SOCK_STREAM)]);
    listen(NEAR, 1) => Streams after (place([socket(SOCK_STREAM)]), bind(NEAR, "new").unwrap());
    connect(FAR, &address("new")[..], 5) => Streams after server_and_client();
    accept(NEAR, 0, 0) => Streams after (server_and_client(), connect(FAR, "new").unwrap());
    accept4(NEAR, 0, 0, SOCK_CLOEXEC) => Streams after (server_and_client(), connect(FAR, "new").unwrap());
    shutdown(NEAR, SHUT_WR) => Streams after place(pair(SOCK_STREAM));
    setsockopt(NEAR, SOL_SOCKET, SO_PASSCRED, &[1], 4) => Streams after place(pair(SOCK_STREAM));
    sendto(NEAR, c"new", 3, 0, 0, 0) => Streams after place(pair(SOCK_STREAM));
    sendmsg { transfer(number, 0) } => Streams after place(pair(SOCK_SEQPACKET));
    sendmmsg { transfer(number, 1) } => Streams after place(pair(SOCK_DGRAM));
    recvfrom(NEAR, [0u8; 4].as_mut_ptr(), 4, 0, 0, 0) => Streams after with_input(SOCK_STREAM);
    recvmsg { transfer(number, 0) } => Streams after with_input(SOCK_SEQPACKET);
    recvmmsg { transfer(number, 1) } => Streams after with_input(SOCK_DGRAM);
}

pub fn observe() -> impl Debug {
    [NEAR, FAR].map(|fd| {
        let names = [SYS_getsockname, SYS_getpeername].map(|number| name(number, fd));
        (readiness(fd), names, [SO_ACCEPTCONN, SO_PASSCRED].map(|name| option::<1>(fd, name)))
    })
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
