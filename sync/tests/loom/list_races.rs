//! Moves between two lists.

use std::sync::Arc;

use crate::lists::{Link, Lists};
use crate::refcache::Ref;
use crate::{outcomes, outcomes_within, together};

struct Item {
    number: usize,
    link: Link,
}

crate::linked!(Item, link);

struct World {
    lists: Lists<Item, 2>,
    items: [Ref<Item>; 2],
}

impl World {
    /// Each item is on the list of its own number.
    fn new() -> Arc<Self> {
        let items = [0, 1].map(|number| Ref::new(Item { number, link: Link::default() }));
        let world = Self { lists: Lists::default(), items };
        world.put(&[(0, 0), (1, 1)]);
        Arc::new(world)
    }

    fn put(&self, moves: &[(usize, usize)]) {
        self.lists
            .write(|section| moves.iter().for_each(|&(item, list)| section.put(&self.items[item], list)));
    }

    fn describe(&self) -> String {
        let (snapshot, mut text) = (self.lists.read(), String::new());
        snapshot.for_each(0, |item| text += &item.number.to_string());
        text += "|";
        snapshot.for_each(1, |item| text += &item.number.to_string());
        text
    }
}

#[test]
fn a_reader_sees_all_of_a_section_or_none() {
    let first_list = |world: &World| {
        let mut numbers = Vec::new();
        world.lists.read().for_each(0, |item| numbers.push(item.number));
        numbers
    };
    let swap = |world: &World| world.put(&[(0, 1), (1, 0)]);
    assert_eq!(outcomes_within(2, move || together(&World::new(), swap, first_list).1), [[0], [1]]);
    let one_by_one = |world: &World| [(0, 1), (1, 0)].into_iter().for_each(|one| world.put(&[one]));
    let apart = outcomes_within(1, move || together(&World::new(), one_by_one, first_list).1);
    assert_eq!(apart, [&[][..], &[0], &[1]], "the control");
}

#[test]
fn writers_that_collide_both_take_effect() {
    let ends = outcomes_within(2, || {
        let world = World::new();
        together(&world, |world| world.put(&[(0, 1)]), |world| world.put(&[(1, 0)]));
        world.describe()
    });
    assert_eq!(ends, ["1|0"]);
}

#[test]
fn a_removed_item_is_not_let_go_while_a_reader_can_reach_it() {
    let counts = outcomes(|| {
        let count = |world: &World| {
            let mut count = None;
            world.lists.read().for_each(0, |item| count = Some(Ref::strong_count(item)));
            count
        };
        together(&World::new(), |world| world.lists.write(|section| section.remove(&world.items[0])), count).1
    });
    assert_eq!(counts, [None, Some(2)]);
}

#[test]
fn a_snapshot_holds_still_and_holds_up_no_writer() {
    let pictures = outcomes_within(1, || {
        let there_and_back = |world: &World| [(0, 1), (0, 0)].into_iter().for_each(|one| world.put(&[one]));
        let twice = |world: &World| {
            let snapshot = world.lists.read();
            let first = snapshot.is_empty(0);
            // A writer that waited for readers would never end here.
            world.put(&[(1, 0)]);
            (first, snapshot.is_empty(0))
        };
        together(&World::new(), there_and_back, twice).1
    });
    assert_eq!(pictures, [(false, false), (true, true)]);
}
