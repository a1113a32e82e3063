//! System V semaphores and messages, and POSIX queues.

use std::ffi::CString;

use libc::*;

use crate::sys::Errno;
use crate::{eventually, sys, try_sys};

pub const NO_WAIT: i16 = IPC_NOWAIT as i16;
pub const UNDO: i16 = SEM_UNDO as i16;

pub fn semaphores(values: &[u16]) -> usize {
    let id = sys!(SYS_semget, IPC_PRIVATE, values.len(), 0o600);
    sys!(SYS_semctl, id, 0, SETALL, values.as_ptr());
    id
}

/// Each is a semaphore's number, a change and flags.
pub fn operate(id: usize, operations: &[[i16; 3]]) -> Result<usize, Errno> {
    try_sys!(SYS_semop, id, operations.as_ptr(), operations.len())
}

pub fn values<const N: usize>(id: usize) -> [u16; N] {
    let mut values = [0; N];
    sys!(SYS_semctl, id, 0, GETALL, &raw mut values);
    values
}

/// `command` is `GETNCNT` or `GETZCNT`.
pub fn until_one_sleeps(id: usize, number: i32, command: i32) {
    eventually("one sleeps on the semaphore", || sys!(SYS_semctl, id, number, command) == 1);
}

pub fn message_queue() -> usize {
    sys!(SYS_msgget, IPC_PRIVATE, 0o600)
}

/// The text is one word.
pub fn send_message(id: usize, kind: i64, word: i64) -> Result<usize, Errno> {
    try_sys!(SYS_msgsnd, id, &[kind, word], 8, IPC_NOWAIT)
}

pub fn receive_message(id: usize, kind: i64, flags: i32) -> Result<i64, Errno> {
    let mut message = [0i64; 2];
    try_sys!(SYS_msgrcv, id, &raw mut message, 8, kind, flags).map(|_| message[1])
}

/// Empties the queue.
pub fn messages(id: usize) -> Vec<i64> {
    std::iter::from_fn(|| receive_message(id, 0, IPC_NOWAIT).ok()).collect()
}

/// Queues outlive a test, so each process has a name of its own.
pub fn queue_name() -> CString {
    CString::new(format!("queue of {}", std::process::id())).unwrap()
}

/// The queue of that name. A new one holds three messages of one word.
pub fn open_queue(flags: i32) -> Result<i32, Errno> {
    let attributes = [0i64, 3, 8, 0, 0, 0, 0, 0];
    try_sys!(SYS_mq_open, queue_name().as_c_str(), O_RDWR | flags, 0o600, &attributes).map(|fd| fd as i32)
}

pub fn post(queue: i32, priority: u32, word: i64) -> Result<usize, Errno> {
    try_sys!(SYS_mq_timedsend, queue, &[word], 8, priority, 0)
}

pub fn fetch(queue: i32) -> Result<i64, Errno> {
    let mut word = 0;
    try_sys!(SYS_mq_timedreceive, queue, &raw mut word, 8, 0, 0).map(|_| word)
}

/// Asks for `SIGUSR1`, with the value 77.
pub fn ask_for_notice(queue: i32) -> Result<usize, Errno> {
    try_sys!(
        SYS_mq_notify,
        queue,
        &std::array::from_fn::<_, 16, _>(|at| *[77, 0, SIGUSR1].get(at).unwrap_or(&0))
    )
}
