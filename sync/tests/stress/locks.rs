//! Counters that are added to in two steps under a lock must end as if the threads had run one by one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_sync::{ClhLock, Mutex, RangeLock, ReadMostly, RwLock};
use fastrand::Rng;

use crate::{THREADS, in_parallel, stumble};

fn add_one(counter: &AtomicU64, rng: &mut Rng) {
    let before = counter.load(Relaxed);
    stumble(rng);
    counter.store(before + 1, Relaxed);
}

/// Whether no addition was lost, and no reader saw a counter change. Each lock is given its critical section.
fn is_sequential(
    rounds: usize,
    read: impl Fn(usize, &mut dyn FnMut()) + Sync,
    write: impl Fn(usize, &mut dyn FnMut()) + Sync,
) -> bool {
    let (counter, surprises) = (AtomicU64::new(0), AtomicU64::new(0));
    let added = in_parallel(|thread, rng| {
        // Long runs of reads let a lock get its bias.
        let writes: Vec<_> = (0..rounds).map(|_| rng.u8(..50) == 0).collect();
        for &writes in &writes {
            match writes {
                true => write(thread, &mut || add_one(&counter, rng)),
                false => read(thread, &mut || {
                    let before = counter.load(Relaxed);
                    stumble(rng);
                    surprises.fetch_add(counter.load(Relaxed) ^ before, Relaxed);
                }),
            }
        }
        writes.into_iter().map(u64::from).sum::<u64>()
    });
    surprises.into_inner() == 0 && counter.into_inner() == added.iter().sum()
}

#[test]
fn every_lock_keeps_writers_apart_from_everyone() {
    let lock = ReadMostly::new(());
    assert!(is_sequential(20_000, |_, work| (lock.read(), work()).1, |_, work| (lock.lock(), work()).1));
    let lock = RwLock::new(());
    assert!(is_sequential(5000, |_, work| (lock.read(), work()).1, |_, work| (lock.write(), work()).1));
    let lock = Mutex::new(());
    assert!(is_sequential(5000, |_, work| (lock.lock(), work()).1, |_, work| (lock.lock(), work()).1));
    let lock = ClhLock::new(THREADS);
    let alone = |thread, work: &mut dyn FnMut()| {
        lock.acquire(thread);
        work();
        lock.release(thread);
    };
    assert!(is_sequential(300, alone, alone));
}

#[test]
fn control_with_no_lock_a_reader_is_surprised() {
    assert!((0..20).any(|_| !is_sequential(20_000, |_, work| work(), |_, work| work())));
}

/// The ranges lie in several of the tree's heights, and a few are too long for segments.
#[test]
fn overlapping_ranges_lose_no_write_and_show_none_in_part() {
    const PAGES: usize = 12;
    for first_page in [0, 60, 4090, (1 << 51) - 6] {
        let (lock, pages) = (RangeLock::new(), [const { AtomicU64::new(0) }; PAGES]);
        let models = in_parallel(|_, rng| {
            let (mut model, mut partial) = ([0; PAGES], 0);
            for _ in 0..3000 {
                let start = rng.usize(..PAGES);
                let used = start..PAGES.min(start + rng.usize(1..4));
                let end = if rng.u8(..100) == 0 {
                    u64::MAX
                } else {
                    (first_page + used.end as u64) * 4096 - rng.u64(..2000)
                };
                let bytes = (first_page + start as u64) * 4096 + rng.u64(..2000)..end;
                if rng.bool() {
                    let held = lock.write(bytes);
                    partial += usize::from(held.is_partial());
                    used.for_each(|page| (add_one(&pages[page], rng), model[page] += 1).1);
                } else {
                    let _held = lock.read(bytes);
                    let look =
                        || pages[used.clone()].iter().map(|page| page.load(Relaxed)).collect::<Vec<_>>();
                    assert_eq!((look(), stumble(rng)).0, look());
                }
            }
            (model, partial)
        });
        assert!(models.iter().any(|(_, partial)| *partial > 0), "the lock never split");
        let expected: [u64; PAGES] =
            std::array::from_fn(|page| models.iter().map(|(model, _)| model[page]).sum());
        assert_eq!(pages.map(AtomicU64::into_inner), expected);
    }
}

#[test]
fn a_lock_whose_tree_has_grown_too_large_covers_the_whole_file_again() {
    let lock = RangeLock::new();
    lock.split();
    let partial = (0..10_000).take_while(|page| lock.write(page << 20..(page << 20) + 1).is_partial());
    assert!((1..1000).contains(&partial.count()));
}
