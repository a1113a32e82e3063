//! The radix tree: slot locks that pass down as a slot unfolds, and nodes that are freed under readers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::radix::{KEYS, RadixTree, Value};

/// What a slot of the root covers, and a slot one level down. Deeper levels would add only time.
const ROOT_SLOT: u64 = KEYS / 32;
const UNIT: u64 = ROOT_SLOT / 32;

type Tree = RadixTree<()>;

/// Whether `holds` in every interleaving of `work` on two CPUs. The tree starts as one folded slot.
fn always(work: impl Fn(&Tree, usize) + Copy + Send + Sync + 'static, holds: fn(&Tree) -> bool) -> bool {
    let failed = Arc::new(AtomicBool::new(false));
    let (mut model, noted) = (loom::model::Builder::new(), failed.clone());
    (model.preemption_bound, model.max_branches) = (Some(2), 10_000);
    model.check(move || {
        let (tree, object) = (Arc::new(Tree::default()), Arc::new(()));
        tree.lock_all().set(0..ROOT_SLOT, Some(&Value { tag: 0, object: Some(object.clone()) }));
        tree.spread(2);
        let theirs = tree.clone();
        let other = loom::thread::spawn(move || work(&theirs, 1));
        work(&tree, 0);
        other.join().unwrap();
        noted.fetch_or(!holds(&tree), Relaxed);
        drop(tree);
        assert_eq!(Arc::strong_count(&object), 1);
    });
    !failed.load(Relaxed)
}

/// Adds one to the tag of each unit. The control lets go between reading and writing.
fn increment(tree: &Tree, cpu: usize, units: Range<u64>, keeps_lock: bool) {
    let keys = units.start * UNIT..units.end * UNIT;
    let mut guard = tree.lock(cpu, keys.clone());
    for key in keys.clone().step_by(UNIT as usize) {
        let old = guard.get(key).unwrap();
        if !keeps_lock {
            drop(guard);
            guard = tree.lock(cpu, keys.clone());
        }
        guard.set(key..key + UNIT, Some(&Value { tag: old.tag + 1, ..old }));
    }
}

fn tags(tree: &Tree) -> [Option<u8>; 4] {
    let guard = tree.lock_all();
    [0, 1, 2, 3].map(|unit| guard.get(unit * UNIT).map(|value| value.tag))
}

fn overlapping_increments_add_up(keeps_lock: bool) -> bool {
    always(
        move |tree, cpu| increment(tree, cpu, cpu as u64..cpu as u64 + 2, keeps_lock),
        |tree| tags(tree) == [1, 2, 1, 0].map(Some),
    )
}

#[test]
fn overlapping_ranges_are_changed_one_at_a_time() {
    assert!(overlapping_increments_add_up(true));
}

#[test]
fn control_letting_go_of_the_range_loses_an_update() {
    assert!(!overlapping_increments_add_up(false));
}

#[test]
fn a_node_is_not_freed_under_another_cpu() {
    let work = |tree: &Tree, cpu| {
        if cpu == 1 {
            return increment(tree, cpu, 1..2, true);
        }
        // This leaves a node that can be folded, unless the other CPU has been there.
        let mut guard = tree.lock(cpu, 0..UNIT);
        let old = guard.get(0);
        guard.set(0..UNIT, None);
        guard.set(0..UNIT, old.as_ref());
        drop(guard);
        tree.lock_all().tidy();
    };
    assert!(always(work, |tree| tags(tree) == [0, 1, 0, 0].map(Some) && tree.lock_all().usage().nodes == 2));
}
