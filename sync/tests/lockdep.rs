//! The lock-order check catches each kind of mistake in one thread, with no deadlock, and accepts what is sound.

#![cfg(debug_assertions)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use escrow_sync::{Mutex, RangeLock, Rank, ReadMostly, RwLock, SpinLock, lockdep};

struct First;
struct Second;
struct Third;

#[track_caller]
fn assert_reports<R>(words: &[&str], mistake: impl FnOnce() -> R) {
    let panic = catch_unwind(AssertUnwindSafe(|| drop(mistake()))).expect_err("the check let it pass");
    let report = panic.downcast::<String>().unwrap();
    let mut rest = report.as_str();
    for word in words {
        rest = rest.split_once(word).unwrap_or_else(|| panic!("no {word:?} in its place in {report}")).1;
    }
}

#[test]
fn an_inversion_between_two_threads_is_reported_with_both_locks() {
    let (first, second) = (SpinLock::new(First), ReadMostly::new(Second));
    thread::scope(|threads| _ = threads.spawn(|| drop((first.lock(), second.read()))));
    drop((first.lock(), second.lock()));
    let words = ["taking", "First", file!(), "holding", "Second", file!(), "opposite order"];
    assert_reports(&words, || (second.read(), first.lock()));
}

#[test]
fn a_longer_cycle_is_reported_with_the_locks_between() {
    let (first, second, third) = (Mutex::new(First), RwLock::new(Second), Mutex::new(Third));
    drop((first.lock(), second.write()));
    drop((second.read(), third.lock()));
    assert_reports(&["First", "Third", "through", "Second"], || (third.lock(), first.lock()));
}

#[test]
fn locks_made_at_one_place_are_one_class() {
    let [one, other] = [(); 2].map(|()| (SpinLock::new(()), SpinLock::<()>::default()));
    drop((one.0.lock(), one.1.lock()));
    assert_reports(&["opposite order"], || (other.1.lock(), other.0.lock()));
}

#[test]
fn ranks_hold_from_the_first_use() {
    let payload = || ReadMostly::new(First).ranked(Rank::Payload);
    let (ranges, one, other) = (RangeLock::new(), payload(), payload());
    assert_reports(&["FileRange", "Payload", "ranks"], || (one.read(), ranges.read(0..1)));
    assert_reports(&["Payload", "Payload", "no order"], || (one.read(), other.read()));
    drop((ranges.write(0..1), one.lock()));
}

#[test]
fn reading_one_lock_twice_is_reported() {
    let lock = RwLock::new(First);
    assert_reports(&["the same lock"], || (lock.read(), lock.read()));
}

#[test]
fn a_try_lock_may_come_in_any_order_and_then_counts_as_held() {
    let (first, second, third) = (SpinLock::new(First), SpinLock::new(Second), SpinLock::new(Third));
    drop((first.lock(), second.lock()));
    drop((second.lock(), first.try_lock().unwrap()));
    drop((third.try_lock().unwrap(), first.lock()));
    assert_reports(&["Third", "First"], || (first.lock(), third.lock()));
}

#[test]
fn many_locks_of_one_class_are_held_until_the_last_is_released() {
    let (many, other): (Vec<_>, _) = ((0..1000).map(|_| Mutex::new(First)).collect(), Mutex::new(Second));
    drop((other.lock(), many[0].lock()));
    let mut guards: Vec<_> = many.iter().map(Mutex::lock).collect();
    guards.drain(..999).for_each(drop);
    assert_reports(&["Second", "First"], || other.lock());
    drop(guards);
    drop(other.lock());
}

#[test]
fn held_locks_go_with_the_thread_across_a_context_switch() {
    let (first, second) = (Mutex::new(First), Mutex::new(Second));
    drop((first.lock(), second.lock()));
    let _held = second.lock();
    lockdep::across_context_switch(|| drop(first.lock()));
    assert_reports(&["First", "Second"], || first.lock());
}
