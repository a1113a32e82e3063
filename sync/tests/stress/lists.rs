//! Each thread moves items of its own, two at a time, among lists that all share.

use std::ops::ControlFlow;

use escrow_sync::{Link, Lists, Ref};

use crate::{in_parallel, stumble};

const LISTS: usize = 3;

struct Item {
    thread: usize,
    pair: usize,
    link: Link,
}

escrow_sync::linked!(Item, link);

/// Whether every snapshot had both items of a pair on one list.
fn pairs_stay_together(composes: bool) -> bool {
    let lists = Lists::<Item, LISTS>::default();
    let verdicts = in_parallel(|thread, rng| {
        let new_pair = |pair| [(); 2].map(|()| Ref::new(Item { thread, pair, link: Link::default() }));
        let (mut pairs, mut model) = ([0, 1, 2, 3].map(new_pair), [const { Vec::new() }; LISTS]);
        let mut are_together = true;
        for _ in 0..1000 {
            let (pair, list) = (rng.usize(..pairs.len()), rng.usize(..=LISTS));
            for items in pairs[pair].chunks(if composes { 2 } else { 1 }) {
                lists.write(|section| {
                    items.iter().for_each(|item| {
                        if list == LISTS { section.remove(item) } else { section.put(item, list) }
                    });
                    stumble(rng);
                });
            }
            if model.get(list).is_none_or(|list| !list.contains(&pair)) {
                model.iter_mut().for_each(|list| list.retain(|&other| other != pair));
                model.get_mut(list).into_iter().for_each(|list| list.extend([pair; 2]));
            }
            if list == LISTS {
                pairs[pair] = new_pair(pair);
            }
            let snapshot = lists.read();
            for (list, model) in model.iter().enumerate() {
                let mut seen = Vec::new();
                _ = snapshot.visit_from(list, 0, None, |rank, item| {
                    seen.push((rank, item.thread, item.pair));
                    ControlFlow::<()>::Continue(())
                });
                assert!(seen.is_sorted_by(|a, b| a.0 < b.0));
                assert!(seen.iter().filter(|item| item.1 == thread).map(|item| &item.2).eq(model));
                are_together &= seen.chunks(2).all(|two| matches!(two, [a, b] if (a.1, a.2) == (b.1, b.2)));
            }
        }
        are_together
    });
    verdicts.into_iter().all(|are_together| are_together)
}

#[test]
fn every_snapshot_matches_the_model_and_shows_whole_sections() {
    assert!(pairs_stay_together(true));
}

#[test]
fn control_moves_that_are_not_composed_are_seen_apart() {
    assert!((0..20).any(|_| !pairs_stay_together(false)));
}
