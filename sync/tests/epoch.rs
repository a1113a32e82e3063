//! When and where removed items are dropped. The epochs are global, so this is one test in a process of its own.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use escrow_sync::{Link, Lists, Ref, epoch, is_preemptible, refcache};

static DROPS: AtomicUsize = AtomicUsize::new(0);

struct Item {
    link: Link,
}

escrow_sync::linked!(Item, link);

impl Drop for Item {
    fn drop(&mut self) {
        assert!(is_preemptible(), "it is dropped under a pin or a spin lock");
        DROPS.fetch_add(1, SeqCst);
    }
}

fn add(lists: &Lists<Item, 1>) -> Ref<Item> {
    let item = Ref::new(Item { link: Link::default() });
    lists.write(|section| section.put(&item, 0));
    item
}

fn remove(lists: &Lists<Item, 1>, item: Ref<Item>) {
    lists.write(|section| section.remove(&item));
}

#[test]
fn removed_items_outlive_readers_and_then_go_promptly_where_no_lock_is_held() {
    let lists = Lists::<Item, 1>::default();
    let items: Vec<_> = (0..1000).map(|_| add(&lists)).collect();
    let snapshot = lists.read();
    std::thread::scope(|threads| {
        threads.spawn(|| items.into_iter().for_each(|item| (remove(&lists, item), epoch::collect()).1));
    });
    let mut seen = 0;
    snapshot.for_each(0, |_| seen += 1);
    assert_eq!((seen, DROPS.load(SeqCst)), (1000, 0));
    drop(snapshot);
    refcache::flush();
    assert_eq!(DROPS.swap(0, SeqCst), 1000, "another thread's garbage goes too");

    for removed in 0..10_000 {
        remove(&lists, add(&lists));
        epoch::collect();
        assert!(removed <= DROPS.load(SeqCst) + 128, "garbage piles up");
    }
    refcache::review();
    assert_eq!(DROPS.swap(0, SeqCst), 10_000);

    add(&lists);
    lists.dissolve(drop);
    assert_eq!(DROPS.load(SeqCst), 1);
}
