//! The cases for semaphores, messages, POSIX queues seals and leases, in the form of [`super::cases`].

use std::fmt::Debug;

use escrow_guest_tests::ipc::*;
use escrow_guest_tests::{Test, sys, try_sys};
use libc::*;

use super::cases::cases;
use super::check;
use super::outsider::Outsider::{self, *};
use super::state::{Aspect, segment_key as key, written};

/// The descriptor that a case prepares.
const PLACED: i32 = 15;
const RAISE: &[i16; 3] = &[0, 1, 0];

cases! { number, scene;
    semget(key(), 1, IPC_CREAT | 0o600) => Ipc;
    semop(set(), RAISE, 1) => Ipc after set();
    semtimedop(set(), RAISE, 1, &[0i64; 2]) => Ipc after set();
    semctl(set(), 0, SETVAL, 5) => Ipc after set();
    semctl / remove (set(), 0, IPC_RMID) => Ipc after set();
    msgget(key(), IPC_CREAT | 0o600) => Ipc;
    msgsnd(queue(), &[1i64, 1], 8, 0) => Ipc after queue();
    msgrcv(queue(), [0i64; 2].as_mut_ptr(), 8, 2, 0) => Ipc after [1, 2].map(|kind| send_message(queue(), kind, kind)),
        AtOnce(|| _ = send_message(queue(), 1, 3), || messages(queue()) == [1, 2, 3]);
    msgctl(queue(), IPC_RMID, 0) => Ipc after queue();

    mq_open { open_queue(O_CREAT).map(|_| number).unwrap() } => Ipc;
    mq_unlink(queue_name().as_c_str()) => Ipc after place_queue();
    mq_timedsend(PLACED, &[1i64], 8, 0, 0) => Ipc after place_queue();
    mq_timedreceive(PLACED, [0i64].as_mut_ptr(), 8, 0, 0) => Ipc after post(place_queue(), 0, 1),
        AtOnce(|| _ = post(PLACED, 0, 2), || [PLACED; 2].map(fetch) == [Ok(1), Ok(2)]);
    mq_notify { ask_for_notice(PLACED).map(|_| number).unwrap() } => Ipc after place_queue();
    mq_getsetattr(PLACED, &[O_NONBLOCK.into(), 0i64, 0, 0, 0, 0, 0, 0], 0) => Ipc after place_queue();

    fcntl / lease (PLACED, F_SETLEASE, F_RDLCK) => Ipc after place_reader();
    fcntl / owner (PLACED, F_SETOWN, key()) => Ipc after place_reader();
    fcntl / seal (PLACED, F_ADD_SEALS, F_SEAL_WRITE) => Ipc
        after sys!(SYS_dup2, sys!(SYS_memfd_create, c"new", MFD_ALLOW_SEALING), PLACED);
}

fn set() -> usize {
    sys!(SYS_semget, key(), 1, IPC_CREAT | 0o600)
}

fn queue() -> usize {
    sys!(SYS_msgget, key(), IPC_CREAT | 0o600)
}

fn place_reader() {
    std::fs::write("leased", "").unwrap();
    sys!(SYS_dup2, &std::fs::File::open("leased").unwrap(), PLACED);
}

fn place_queue() -> i32 {
    sys!(SYS_dup2, open_queue(O_CREAT).unwrap(), PLACED) as i32
}

pub fn observe() -> impl Debug {
    let value = try_sys!(SYS_semget, key(), 0, 0).map(|id| try_sys!(SYS_semctl, id, 0, GETVAL));
    let status =
        try_sys!(SYS_msgget, key(), 0).map(|id| written::<15>(|out| try_sys!(SYS_msgctl, id, IPC_STAT, out)));
    let attributes = written::<8>(|out| try_sys!(SYS_mq_getsetattr, PLACED, 0, out));
    let line = written::<8>(|out| try_sys!(SYS_pread64, PLACED, out, 64, 0));
    // Last, since on Linux any close of a queue withdraws the request for a notice.
    let has_name = open_queue(0).map(|fd| sys!(SYS_close, fd));
    (
        value,
        status,
        has_name,
        attributes,
        line,
        [F_GET_SEALS, F_GETLEASE, F_GETOWN].map(|command| try_sys!(SYS_fcntl, PLACED, command)),
    )
}
