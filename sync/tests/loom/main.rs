//! The crate's own structures, built over loom's atomics, so that loom can try their interleavings.
//!
//! Each race states the whole set of its outcomes, so none can pass by never racing.

#![expect(dead_code, unused_imports, reason = "the races use only part of the crate")]

extern crate alloc;

#[path = "../../src/bouncing.rs"]
mod bouncing;
#[path = "../../src/clh.rs"]
mod clh;
#[path = "../../src/lists/mod.rs"]
mod lists;
#[path = "../../src/per_cpu.rs"]
mod per_cpu;
#[path = "../../src/radix/mod.rs"]
mod radix;
#[path = "../../src/range_lock.rs"]
mod range_lock;
#[path = "../../src/read_mostly.rs"]
mod read_mostly;
#[path = "../../src/refcache/mod.rs"]
mod refcache;
#[path = "../../src/replication/mod.rs"]
mod replication;

mod epoch;
mod list_races;
mod lock_races;
mod platform;
mod radix_tree;
mod refcache_races;
mod replication_races;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use lists::{Link, Linked};

/// All that `race` gives, in the interleavings with up to three preemptions.
fn outcomes<T: Ord + Send + 'static>(race: impl Fn() -> T + Send + Sync + 'static) -> Vec<T> {
    outcomes_within(3, race)
}

fn outcomes_within<T: Ord + Send + 'static>(
    preemptions: usize,
    race: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let (mut model, noted) = (loom::model::Builder::new(), seen.clone());
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 10_000);
    model.check(move || {
        let outcome = race();
        noted.lock().unwrap().insert(outcome);
    });
    std::mem::take(&mut *seen.lock().unwrap()).into_iter().collect()
}

/// Runs `first` on CPU 0 and `second` on CPU 1.
fn together<S: Send + Sync + 'static, A, B: Send + 'static>(
    shared: &Arc<S>,
    first: impl FnOnce(&S) -> A,
    second: impl FnOnce(&S) -> B + Send + 'static,
) -> (A, B) {
    let theirs = shared.clone();
    let other = loom::thread::spawn(move || {
        platform::set_cpu(1);
        second(&theirs)
    });
    (first(shared), other.join().unwrap())
}
