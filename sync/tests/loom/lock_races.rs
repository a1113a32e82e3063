//! The big lock, the read-mostly lock and the range lock.

use std::ops::Range;
use std::sync::Arc;

use crate::clh::ClhLock;
use crate::platform::AtomicUsize;
use crate::platform::Ordering::Relaxed;
use crate::range_lock::RangeLock;
use crate::read_mostly::ReadMostly;
use crate::{outcomes, together};

/// Two contenders each add twice, in two steps. The second time round each uses the flag that it took over.
fn totals(uses_lock: bool) -> Vec<usize> {
    outcomes(move || {
        let shared = Arc::new((ClhLock::new(2), AtomicUsize::new(0)));
        let add_twice = move |(lock, count): &(ClhLock, AtomicUsize), contender| {
            for _ in 0..2 {
                uses_lock.then(|| lock.acquire(contender));
                count.store(count.load(Relaxed) + 1, Relaxed);
                uses_lock.then(|| lock.release(contender));
            }
        };
        together(&shared, |shared| add_twice(shared, 0), move |shared| add_twice(shared, 1));
        shared.1.load(Relaxed)
    })
}

#[test]
fn the_clh_lock_admits_one_at_a_time() {
    assert_eq!(totals(true), [4]);
    assert_eq!(totals(false), [2, 3, 4], "the control");
}

#[derive(Default)]
struct Pair([AtomicUsize; 2]);

impl Pair {
    fn write(&self) {
        self.0.iter().for_each(|half| half.store(1, Relaxed));
    }

    fn halves_written(&self) -> usize {
        self.0.iter().map(|half| half.load(Relaxed)).sum()
    }
}

fn seen_through_read_mostly(is_biased: bool, reader_locks: bool) -> Vec<usize> {
    outcomes(move || {
        let shared = Arc::new((ReadMostly::new(()), Pair::default()));
        is_biased.then(|| shared.0.bias());
        let read = move |(lock, pair): &(ReadMostly<()>, Pair)| {
            let _held = reader_locks.then(|| lock.read());
            pair.halves_written()
        };
        together(&shared, |(lock, pair)| (lock.lock(), pair.write()).1, read).1
    })
}

#[test]
fn a_reader_never_sees_half_of_a_write_with_or_without_a_bias() {
    assert_eq!(seen_through_read_mostly(false, true), [0, 2]);
    assert_eq!(seen_through_read_mostly(true, true), [0, 2]);
    assert_eq!(seen_through_read_mostly(true, false), [0, 1, 2], "the control");
}

/// The writer holds the first two pages.
fn seen_through_range(is_split: bool, read: Range<u64>) -> Vec<usize> {
    outcomes(move || {
        let (shared, read) = (Arc::new((RangeLock::new(), Pair::default())), read.clone());
        is_split.then(|| shared.0.split());
        drop(shared.0.read(0..1));
        let read = |(lock, pair): &(RangeLock, Pair)| (lock.read(read), pair.halves_written()).1;
        together(&shared, |(lock, pair)| (lock.write(0..8192), pair.write()).1, read).1
    })
}

#[test]
fn ranges_exclude_each_other_only_where_they_overlap() {
    assert_eq!(seen_through_range(true, 8191..8193), [0, 2]);
    assert_eq!(seen_through_range(true, 0..u64::MAX), [0, 2]);
    assert_eq!(seen_through_range(false, 8192..8193), [0, 2]);
    assert_eq!(seen_through_range(true, 8192..8193), [0, 1, 2]);
}
