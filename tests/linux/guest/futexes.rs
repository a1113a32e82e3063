//! Priority-inheriting futexes, and the newer futex calls.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread;

use escrow_guest_tests::sys::{Errno, is_newer_than_linux};
use escrow_guest_tests::{Test, eventually, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    an_inheriting_lock_has_one_owner_at_a_time,
    an_inheriting_lock_refuses_misuse,
    a_waiter_inherits_the_lock_of_a_thread_that_exits,
    an_owner_inherits_through_a_chain_and_gives_it_back,
    a_requeued_waiter_returns_with_the_lock,
    waitv_says_which_word_was_woken,
    the_split_calls_wait_requeue_and_wake,
];

const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;
/// Thirty-two bits, and private.
const WORD: u64 = 2 | 128;
const LONG_AGO: &[i64; 2] = &[0, 1];

fn tid() -> u32 {
    sys!(SYS_gettid) as u32
}

fn futex(word: &AtomicU32, operation: i32) -> Result<usize, Errno> {
    try_sys!(SYS_futex, word.as_ptr(), operation)
}

/// `struct futex_waitv`
fn expecting(value: u64, word: &AtomicU32) -> [u64; 3] {
    [value, word.as_ptr() as u64, WORD]
}

fn an_inheriting_lock_has_one_owner_at_a_time() {
    let (lock, count) = (AtomicU32::new(0), AtomicU32::new(0));
    let work = || {
        for _ in 0..200 {
            if lock.compare_exchange(0, tid(), SeqCst, SeqCst).is_err() {
                futex(&lock, FUTEX_LOCK_PI).unwrap();
            }
            let before = count.load(Relaxed);
            thread::yield_now();
            count.store(before + 1, Relaxed);
            if lock.compare_exchange(tid(), 0, SeqCst, SeqCst).is_err() {
                futex(&lock, FUTEX_UNLOCK_PI).unwrap();
            }
        }
    };
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    assert_eq!((count.into_inner(), lock.into_inner()), (800, 0));
}

fn an_inheriting_lock_refuses_misuse() {
    let lock = AtomicU32::new(0);
    assert_eq!([futex(&lock, FUTEX_TRYLOCK_PI), futex(&lock, FUTEX_LOCK_PI)], [Ok(0), Err(Errno::EDEADLK)]);
    let other = || {
        assert_eq!(futex(&lock, FUTEX_TRYLOCK_PI), Err(Errno::EAGAIN));
        assert_eq!(futex(&lock, FUTEX_UNLOCK_PI), Err(Errno::EPERM));
        assert_eq!(try_sys!(SYS_futex, lock.as_ptr(), FUTEX_LOCK_PI, 0, LONG_AGO), Err(Errno::ETIMEDOUT));
    };
    thread::scope(|scope| _ = scope.spawn(other));
    assert_eq!(futex(&AtomicU32::new(1 << 23), FUTEX_LOCK_PI), Err(Errno::ESRCH));
}

fn a_waiter_inherits_the_lock_of_a_thread_that_exits() {
    let lock = AtomicU32::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            lock.store(tid(), SeqCst);
            eventually("the other waits", || lock.load(SeqCst) & WAITERS != 0);
        });
        eventually("the other has the lock", || lock.load(SeqCst) != 0);
        futex(&lock, FUTEX_LOCK_PI).unwrap();
    });
    assert_eq!(lock.into_inner() & !WAITERS, tid() | OWNER_DIED);
}

/// On one CPU, a thread of middling priority spins until the highest has its lock. Without inheritance that is never.
fn an_owner_inherits_through_a_chain_and_gives_it_back() {
    let set_priority = |priority: i32| sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, &[priority]);
    let [inner, outer, order] = [0; 3].map(AtomicU32::new);
    let (lock, unlock) =
        (|word| futex(word, FUTEX_LOCK_PI).unwrap(), |word| futex(word, FUTEX_UNLOCK_PI).unwrap());
    let await_waiter = |word: &AtomicU32| eventually("another waits", || word.load(SeqCst) & WAITERS != 0);
    sys!(SYS_sched_setaffinity, 0, 8, &[1u64]);
    set_priority(1);
    lock(&inner);
    thread::scope(|scope| {
        scope.spawn(|| [lock(&outer), lock(&inner), unlock(&inner), unlock(&outer)]);
        await_waiter(&inner);
        scope.spawn(|| {
            set_priority(3);
            scope.spawn(|| {
                set_priority(2);
                while order.compare_exchange(1, 2, SeqCst, SeqCst).is_err() {}
            });
            lock(&outer);
            order.store(1, SeqCst);
        });
        await_waiter(&outer);
        unlock(&inner);
        assert_eq!(order.load(SeqCst), 2, "the owner kept the priority");
    });
}

fn a_requeued_waiter_returns_with_the_lock() {
    let (condition, lock) = (AtomicU32::new(0), AtomicU32::new(0));
    let call = |operation: i32, value: u32| {
        try_sys!(SYS_futex, condition.as_ptr(), operation, value, 0, lock.as_ptr(), 0)
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            call(FUTEX_WAIT_REQUEUE_PI, 0).unwrap();
            assert_eq!(lock.load(SeqCst) & !WAITERS, tid());
        });
        eventually("the other is woken", || call(FUTEX_CMP_REQUEUE_PI, 1) == Ok(1));
    });
}

fn waitv_says_which_word_was_woken() {
    let words = [0, 1, 2].map(AtomicU32::new);
    let wait = |last, limit: *const i64| {
        let all = [expecting(0, &words[0]), expecting(1, &words[1]), expecting(last, &words[2])];
        try_sys!(SYS_futex_waitv, &all, 3, 0, limit, CLOCK_MONOTONIC)
    };
    let wake = |index: usize| sys!(SYS_futex, words[index].as_ptr(), FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1);
    assert_eq!(
        [wait(9, std::ptr::null()), wait(2, LONG_AGO.as_ptr())],
        [Errno::EAGAIN, Errno::ETIMEDOUT].map(Err)
    );
    thread::scope(|scope| {
        scope.spawn(|| eventually("the other is woken", || wake(1) == 1));
        assert_eq!(wait(2, std::ptr::null()), Ok(1));
    });
    assert_eq!([0, 2].map(wake), [0; 2], "a waiter was left behind");
}

fn the_split_calls_wait_requeue_and_wake() {
    const WAKE: i64 = 454;
    const WAIT: i64 = 455;
    const REQUEUE: i64 = 456;
    if is_newer_than_linux(WAKE) {
        return;
    }
    let [first, second] = [0, 0].map(AtomicU32::new);
    thread::scope(|scope| {
        scope.spawn(|| sys!(WAIT, first.as_ptr(), 0, 0b01, WORD, 0, 0));
        eventually("it is moved", || {
            sys!(REQUEUE, &[expecting(0, &first), expecting(0, &second)], 0, 0, 1) == 1
        });
        assert_eq!([0b10, 0b01].map(|mask: u32| sys!(WAKE, second.as_ptr(), mask, 1, WORD)), [0, 1]);
    });
}
