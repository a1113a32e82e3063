//! The crate's own structures, built over loom's atomics, so that loom can try their interleavings.

extern crate alloc;

#[path = "../src/clh.rs"]
mod clh;
#[allow(dead_code, reason = "the test uses only part of it")]
#[path = "../src/radix/mod.rs"]
mod radix;
#[path = "loom/radix_tree.rs"]
mod radix_tree;

mod platform {
    pub use loom::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
    pub use loom::thread::yield_now as relax;
}

use std::sync::Arc;

use clh::ClhLock;
use platform::{AtomicUsize, Ordering};

/// Whether two contenders, each adding twice in two steps, always end at four. The second time round a
/// contender uses the flag that it took over.
fn never_loses_an_update(uses_lock: bool) -> bool {
    let lost = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let (mut model, noted) = (loom::model::Builder::new(), lost.clone());
    model.preemption_bound = Some(3);
    model.check(move || {
        let shared = Arc::new((ClhLock::new(2), AtomicUsize::new(0)));
        let add_twice = move |(lock, count): &(ClhLock, AtomicUsize), contender| {
            for _ in 0..2 {
                uses_lock.then(|| lock.acquire(contender));
                count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
                uses_lock.then(|| lock.release(contender));
            }
        };
        let theirs = shared.clone();
        let other = loom::thread::spawn(move || add_twice(&theirs, 1));
        add_twice(&shared, 0);
        other.join().unwrap();
        noted.fetch_or(shared.1.load(Ordering::Relaxed) != 4, Ordering::Relaxed);
    });
    !lost.load(Ordering::Relaxed)
}

#[test]
fn the_clh_lock_admits_one_at_a_time() {
    assert!(never_loses_an_update(true));
}

#[test]
fn control_with_no_lock_an_update_is_lost() {
    assert!(!never_loses_an_update(false));
}
