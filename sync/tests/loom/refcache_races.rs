//! A value is dropped once, and never while a reference to it is left.

use std::sync::Arc;

use crate::platform::AtomicUsize;
use crate::platform::Ordering::Relaxed;
use crate::refcache::{self, Ref};
use crate::{outcomes, together};

struct Counted(Arc<AtomicUsize>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

fn counted(is_spread: bool) -> (Ref<Counted>, Arc<AtomicUsize>) {
    let drops = Arc::new(AtomicUsize::new(0));
    let value = Ref::new(Counted(drops.clone()));
    is_spread.then(|| Ref::spread(&value));
    (value, drops)
}

#[test]
fn a_weak_reference_revives_a_value_or_finds_it_gone() {
    let revived_and_drops = outcomes(|| {
        let (value, drops) = counted(true);
        let weak = Arc::new(Ref::downgrade(&value));
        drop(value);
        let ((), revived) = together(&weak, |_| refcache::flush(), |weak| weak.upgrade());
        let while_held = drops.load(Relaxed);
        let is_revived = revived.is_some();
        drop(revived);
        (is_revived, while_held, drops.load(Relaxed))
    });
    assert_eq!(revived_and_drops, [(false, 1, 1), (true, 0, 1)]);
}

#[test]
fn no_update_is_lost_while_a_count_is_spread_or_gathered() {
    for starts_spread in [false, true] {
        let counts = outcomes(move || {
            let value = Arc::new(counted(starts_spread).0);
            let switch = |value: &Ref<_>| if starts_spread { refcache::flush() } else { Ref::spread(value) };
            let (_, kept) =
                together(&value, switch, |value| [value.clone(), value.clone()].into_iter().next());
            (Ref::strong_count(&value), kept.is_some())
        });
        assert_eq!(counts, [(2, true)]);
    }
}

#[test]
fn a_spread_value_outlives_its_last_reference_until_an_idle_epoch_has_passed() {
    let drops_by_epoch = |is_spread| {
        outcomes(move || {
            let (value, drops) = counted(is_spread);
            let copy = value.clone();
            together(&Arc::new(()), |()| drop(value), |()| drop(copy));
            [(); 3].map(|()| (drops.load(Relaxed), refcache::review()).0)
        })
    };
    assert_eq!(drops_by_epoch(true), [[0, 0, 1]]);
    assert_eq!(drops_by_epoch(false), [[1, 1, 1]], "the control");
}
