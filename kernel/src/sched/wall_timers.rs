//! Wake-ups at a time of day, which follow the clock when it is set.
//!
//! One that has rung stays listed, and rings again after each jump that leaves it due. So its owner loses nothing
//! if the clock goes back before it looks.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::task::Wake;
use core::task::Waker;

use escrow_hal::time;
use escrow_sync::SpinLock;

use super::timers::{self, Timer};
use crate::time::clock;

/// A deadline, and then the order in which it was set.
type Key = (u64, u64);

struct Queue {
    all: BTreeMap<Key, Waker>,
    /// All before this have rung.
    next: Key,
    set_so_far: u64,
    timer: Option<Timer>,
}

/// By the wall clock, and by atomic time.
static QUEUES: [SpinLock<Queue>; 2] =
    [const { SpinLock::new(Queue { all: BTreeMap::new(), next: (0, 0), set_so_far: 0, timer: None }) }; 2];

/// Dropping it cancels the wake-up.
pub struct WallTimer {
    is_tai: bool,
    key: Key,
    /// For one that was due from the start.
    _at_once: Option<Timer>,
}

struct Ring {
    is_tai: bool,
}

impl Queue {
    fn first(&self) -> Option<(Key, &Waker)> {
        self.all.range(self.next..).next().map(|(key, waker)| (*key, waker))
    }

    fn arm(&mut self, is_tai: bool) {
        let left = self.first().map(|((deadline, _), _)| deadline.saturating_sub(clock::time_of_day(is_tai)));
        self.timer =
            left.map(|left| timers::at(time::now().saturating_add(left), Arc::new(Ring { is_tai }).into()));
    }
}

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        let (mut queue, now) = (QUEUES[usize::from(self.is_tai)].lock(), clock::time_of_day(self.is_tai));
        let due = queue.first().filter(|(key, _)| key.0 <= now).map(|(key, waker)| (key, waker.clone()));
        queue.next = due.as_ref().map_or(queue.next, |((deadline, order), _)| (*deadline, order + 1));
        queue.arm(self.is_tai);
        drop(queue);
        due.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

/// As [`timers::at`].
pub fn at(is_tai: bool, deadline: u64, waker: Waker) -> WallTimer {
    let mut queue = QUEUES[usize::from(is_tai)].lock();
    queue.set_so_far += 1;
    let key = (deadline, queue.set_so_far);
    let at_once = (key < queue.next).then(|| timers::at(0, waker.clone()));
    queue.all.insert(key, waker);
    if queue.first().is_some_and(|(first, _)| first == key) {
        queue.arm(is_tai);
    }
    WallTimer { is_tai, key, _at_once: at_once }
}

impl Drop for WallTimer {
    fn drop(&mut self) {
        let _dropped_unlocked = QUEUES[usize::from(self.is_tai)].lock().all.remove(&self.key);
    }
}

pub(super) fn clock_was_set() {
    for is_tai in [false, true] {
        let mut queue = QUEUES[usize::from(is_tai)].lock();
        queue.next = (0, 0);
        queue.arm(is_tai);
    }
}
