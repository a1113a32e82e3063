//! References that pass between threads while counts are cached and gathered. An `Arc` beside each is the model.

use std::sync::{Arc, Mutex};

use escrow_sync::{Page, Ref, refcache, set_cpu};

use crate::{in_parallel, stumble};

/// A review by one test would gather the counts of another.
static ALONE: Mutex<()> = Mutex::new(());

#[test]
fn counts_match_those_of_arc_and_every_value_is_dropped_once() {
    let (_alone, alive) = (ALONE.lock(), Arc::new(()));
    let values: Vec<_> = (0..8).map(|_| (Ref::new(alive.clone()), Arc::new(()))).collect();
    let weak: Vec<_> = values.iter().map(|(value, _)| Ref::downgrade(value)).collect();
    let passed = Mutex::new(Vec::new());
    in_parallel(|_, rng| {
        for _ in 0..20_000 {
            let index = rng.usize(..values.len());
            let (value, model) = &values[index];
            match rng.u16(..1000) {
                0 => refcache::review(),
                1 => refcache::flush(),
                2..10 => Ref::spread(value),
                10..20 => assert!(Ref::strong_count(value) >= 1),
                20..500 => drop((passed.lock().unwrap().pop(), stumble(rng))),
                kind => {
                    let copy =
                        if kind % 2 == 0 { value.clone() } else { weak[index].clone().upgrade().unwrap() };
                    passed.lock().unwrap().push((copy, model.clone()));
                }
            }
        }
    });
    for (value, model) in &values {
        assert_eq!(Ref::strong_count(value), Arc::strong_count(model));
        Ref::spread(value);
    }
    drop((values, passed));
    assert_eq!(Arc::strong_count(&alive), 9, "cached counts wait for a review");
    refcache::flush();
    assert_eq!(Arc::strong_count(&alive), 1);
    assert!(weak.iter().all(|weak| weak.is_gone() && weak.upgrade().is_none()));
}

#[test]
fn a_count_is_cached_only_if_cpus_take_turns_on_it_and_it_is_not_retired() {
    let _alone = ALONE.lock();
    let take_turns =
        |cpus: usize, touch: &dyn Fn()| (0..200).for_each(|turn| (set_cpu(turn % cpus), touch()).1);
    for cpus in [1, 2, 4] {
        let page = Page::zeroed().unwrap();
        take_turns(cpus, &|| drop(page.clone()));
        assert_eq!(page.is_unique(), cpus == 1);
        refcache::flush();
        assert!(page.is_unique());
    }
    for is_retired in [false, true] {
        let value = Ref::new(());
        let weak = Ref::downgrade(&value);
        is_retired.then(|| Ref::retire(&value));
        take_turns(2, &|| drop(value.clone()));
        drop(value);
        assert_eq!(weak.is_gone(), is_retired);
    }
}
