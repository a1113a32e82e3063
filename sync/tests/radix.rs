//! The radix tree on real threads, against a plain array.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;

use escrow_sync::radix::{Guard, KEYS, RadixTree, SPARE_NODES, Usage, Value};
use fastrand::Rng;

const CPUS: usize = 4;
const STEPS: usize = 1500;
/// The keys in use lie on both sides of a boundary between slots of the root.
const LEN: u64 = 4096;
const FIRST: u64 = KEYS / 2 - LEN / 2;

/// A tag, and the number that the object holds.
type Plain = Option<(u8, Option<usize>)>;

/// What a thread saw in a range, and then put there.
struct Step {
    keys: Range<u64>,
    seen: Vec<Plain>,
    stored: Plain,
}

fn contents(guard: &Guard<'_, usize>, keys: Range<u64>) -> Vec<Plain> {
    let (mut all, mut from) = (vec![None; (keys.end - keys.start) as usize], keys.start);
    while let Some((run, value)) = guard.first_run(from..keys.end) {
        let part = (run.start - keys.start) as usize..(run.end - keys.start) as usize;
        all[part].fill(Some((value.tag, value.object.as_deref().copied())));
        from = run.end;
    }
    all
}

fn random_keys(random: &mut Rng) -> Range<u64> {
    let (grain, longest) = random.choice([(1, 4), (1, 100), (32, 8), (1024, 2), (1, 2000)]).unwrap();
    let start = random.u64(..LEN / grain) * grain;
    FIRST + start..FIRST + LEN.min(start + random.u64(1..=longest) * grain)
}

/// Whether the threads' steps, in the order in which they were noted, are what one thread would have
/// seen. The control lets go of a range between reading and writing it.
fn agrees_with_the_model(keeps_lock: bool) -> bool {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    let (tree, steps) = (RadixTree::default(), Mutex::new(Vec::new()));
    let objects: Vec<_> = (0..3).map(Arc::new).collect();
    tree.spread(CPUS);
    let work = |cpu: usize| {
        let mut random = Rng::with_seed(seed * CPUS as u64 + cpu as u64);
        for _ in 0..STEPS {
            let keys = random_keys(&mut random);
            let stored = (random.u8(..3) != 0).then(|| (random.u8(254..), random.usize(..4).checked_sub(1)));
            let value =
                stored.map(|(tag, object)| Value { tag, object: object.map(|at| objects[at].clone()) });
            let mut guard = if random.u8(..50) == 0 { tree.lock_all() } else { tree.lock(cpu, keys.clone()) };
            let seen = contents(&guard, keys.clone());
            if guard.keys() != keys {
                guard.tidy();
                assert_eq!(contents(&guard.copy().lock_all(), keys.clone()), seen);
            } else if !keeps_lock {
                drop(guard);
                thread::yield_now();
                guard = tree.lock(cpu, keys.clone());
            } else if random.u8(..4) == 0 {
                guard.isolate(random.u64(keys.clone()));
            }
            guard.set(keys.clone(), value.as_ref());
            steps.lock().unwrap().push(Step { keys, seen, stored });
        }
    };
    let start = std::sync::Barrier::new(CPUS);
    thread::scope(|scope| {
        for cpu in 0..CPUS {
            let (work, start) = (&work, &start);
            scope.spawn(move || (start.wait(), work(cpu)));
        }
    });

    let (mut model, mut agrees) = (vec![None; LEN as usize], true);
    for Step { keys, seen, stored } in steps.into_inner().unwrap() {
        let part = &mut model[(keys.start - FIRST) as usize..(keys.end - FIRST) as usize];
        agrees &= *part == seen;
        part.fill(stored);
    }
    let mut guard = tree.lock_all();
    assert_eq!(contents(&guard, FIRST..FIRST + LEN), model);
    assert_eq!(guard.usage().keys, model.iter().flatten().count() as u64);
    guard.set(0..KEYS, None);
    guard.tidy();
    drop(guard);
    assert_eq!(tree.lock_all().usage(), Usage { keys: 0, runs: 0, nodes: 1 });
    assert!(objects.iter().all(|object| Arc::strong_count(object) == 1));
    agrees
}

#[test]
fn threads_see_what_one_thread_would() {
    assert!(agrees_with_the_model(true));
}

#[test]
fn control_threads_that_let_go_do_not() {
    assert!(!agrees_with_the_model(false));
}

#[test]
fn counts_and_gaps_agree_with_the_model() {
    let (tree, mut model, mut random) =
        (RadixTree::<()>::default(), vec![None; LEN as usize], Rng::with_seed(1));
    tree.spread(CPUS);
    for _ in 0..STEPS {
        let (keys, tag) = (random_keys(&mut random), random.u8(..4).checked_sub(2));
        let value = tag.map(|tag| Value { tag, object: None });
        tree.lock(random.usize(..CPUS), keys.clone()).set(keys.clone(), value.as_ref());
        model[(keys.start - FIRST) as usize..(keys.end - FIRST) as usize].fill(tag);
        let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0].is_some()).count();
        assert_eq!(tree.lock_all().usage().runs, runs);

        let (top, len) = (random.usize(..=model.len()), random.usize(1..200));
        let gap = model[..top].windows(len).rposition(|window| window.iter().all(Option::is_none));
        let found = tree.lock(0, 0..0).find_gap(FIRST..FIRST + top as u64, len as u64);
        assert_eq!(found, gap.map(|gap| FIRST + gap as u64));
    }
}

#[test]
fn copies_go_their_own_ways() {
    let (object, mut random) = (Arc::new(0), Rng::with_seed(1));
    let mut trees = vec![(RadixTree::default(), vec![None; LEN as usize])];
    for _ in 0..STEPS {
        let index = random.usize(..trees.len());
        let ((tree, model), keys, tag) = (&mut trees[index], random_keys(&mut random), random.u8(..));
        assert_eq!(contents(&tree.lock_all(), FIRST..FIRST + LEN), *model);
        match random.u8(..12) {
            0..4 => {
                let copy = (tree.lock_all().copy(), model.clone());
                trees.push(copy);
            }
            4..8 if index != 0 => drop(trees.swap_remove(index)),
            8 if index != 0 => tree.spread(1),
            9 => tree.lock_all().tidy(),
            _ => {
                tree.lock(0, keys.clone())
                    .set(keys.clone(), Some(&Value { tag, object: Some(object.clone()) }));
                model[(keys.start - FIRST) as usize..(keys.end - FIRST) as usize].fill(Some((tag, Some(0))));
            }
        }
    }
    drop(trees);
    assert_eq!(Arc::strong_count(&object), 1);
}

#[test]
fn a_range_folds_into_the_slots_that_it_fills() {
    let tree = RadixTree::<()>::default();
    let mut guard = tree.lock_all();
    guard.set(1..KEYS - 1, Some(&Value { tag: 0, object: None }));
    // The root, and a path of six down each edge.
    assert_eq!(guard.usage(), Usage { keys: KEYS - 2, runs: 1, nodes: 13 });
}

#[test]
fn empty_nodes_are_freed_without_being_asked() {
    let (tree, value) = (RadixTree::<()>::default(), Value { tag: 0, object: None });
    tree.spread(2);
    let set = |index: u64, value| {
        tree.lock(1, index << 20..(index << 20) + 1).set(index << 20..(index << 20) + 1, value)
    };
    let nodes = || tree.lock_all().usage().nodes;
    (0..5000).for_each(|index| _ = set(index, Some(&value)));
    assert!(nodes() > 20_000);
    (0..5000).for_each(|index| _ = set(index, None));
    for index in 5000..10_000 {
        assert!(nodes() <= 5 * SPARE_NODES, "{} nodes", nodes());
        assert_eq!((set(index, Some(&value)), set(index, None)), (0, 1));
    }
}
