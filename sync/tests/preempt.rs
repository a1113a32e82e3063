//! Whatever others spin for keeps its holder from sleeping.

use std::panic::{AssertUnwindSafe, catch_unwind};

use escrow_sync::radix::RadixTree;
use escrow_sync::{Mutex, Once, RangeLock, ReadMostly, Replicated, RwLock, Sequential, SpinLock};
use escrow_sync::{PreemptGuard, is_preemptible, machine};

#[derive(Default)]
struct WasPreemptible(Option<bool>);

impl Sequential for WasPreemptible {
    type Operation = ();

    fn apply(&mut self, (): &()) {
        self.0 = Some(is_preemptible());
    }
}

#[track_caller]
fn forbids_preemption<G>(guard: G) {
    assert!(!is_preemptible());
    drop(guard);
    assert!(is_preemptible());
}

#[test]
fn every_spinning_guard_forbids_preemption() {
    forbids_preemption(SpinLock::new(()).lock());
    forbids_preemption(SpinLock::new(()).try_lock());
    forbids_preemption(ReadMostly::new(()).read());
    forbids_preemption(ReadMostly::new(()).lock());
    forbids_preemption(RangeLock::new().read(0..1));
    forbids_preemption(RangeLock::new().write(0..1));
    forbids_preemption(RadixTree::<()>::default().lock(0, 0..1));
    assert!(!Once::new().call_once(is_preemptible));
    machine::on_node(1, || assert!(!is_preemptible()));
    let replicated = Replicated::<WasPreemptible>::default();
    replicated.write(0, ());
    assert_eq!(replicated.read(0, |applied| (applied.0, is_preemptible())), (Some(false), false));
    assert!(is_preemptible());
}

#[test]
fn sleeping_under_a_guard_panics_even_with_nothing_to_wait_for() {
    let sleeps: [fn(); 4] = [
        || drop(Mutex::new(()).lock()),
        || drop(RwLock::new(()).read()),
        || drop(RwLock::new(()).write()),
        || machine::get().park(Some(0)),
    ];
    for sleep in sleeps {
        sleep();
        let _preempt = PreemptGuard::new();
        assert!(catch_unwind(AssertUnwindSafe(sleep)).is_err());
    }
}
