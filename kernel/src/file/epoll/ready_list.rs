//! The items of an epoll that may be ready. A file's wake-up puts its item here, and a look that finds it
//! not ready takes it out. The list is a hint for the committed version, and is not itself versioned.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64};

use escrow_sync::{SpinLock, WaitQueue};
use escrow_txn::Observer;

use super::Key;

#[derive(Default)]
pub(super) struct ReadyList {
    /// Two versions of the set may have different items under one key, so each is counted.
    keys: SpinLock<BTreeMap<Key, usize>>,
    pub waiters: WaitQueue,
    /// The item last reported. A report starts after it, so that each gets its turn.
    pub last_reported: SpinLock<Key>,
}

/// What an item's file calls when it wakes its waiters.
pub(super) struct PollCallback {
    pub key: Key,
    list: Arc<ReadyList>,
    wakeups: AtomicU64,
    is_listed: AtomicBool,
}

impl ReadyList {
    pub fn keys(&self) -> Vec<Key> {
        self.keys.lock().keys().copied().collect()
    }
}

/// A transaction that changed the set has ended, so others may now report more.
pub(super) struct WakeWaiters(pub Arc<ReadyList>);

impl<V> Observer<V> for WakeWaiters {
    fn changed(&self, _: &V) {
        self.0.waiters.wake_all();
    }
}

impl PollCallback {
    pub fn new(key: Key, list: Arc<ReadyList>) -> Arc<Self> {
        Arc::new(Self { key, list, wakeups: AtomicU64::new(0), is_listed: AtomicBool::new(false) })
    }

    pub fn wakeups(&self) -> u64 {
        self.wakeups.load(SeqCst)
    }

    /// Leaves the list, unless it has been woken more than `wakeups` times.
    pub fn unlist(&self, wakeups: u64) {
        let mut keys = self.list.keys.lock();
        if self.wakeups() <= wakeups
            && self.is_listed.swap(false, SeqCst)
            && let Some(count @ 2..) = keys.remove(&self.key)
        {
            keys.insert(self.key, count - 1);
        }
    }
}

impl Wake for PollCallback {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.wakeups.fetch_add(1, SeqCst);
        let mut keys = self.list.keys.lock();
        if !self.is_listed.swap(true, SeqCst) {
            *keys.entry(self.key).or_default() += 1;
        }
        drop(keys);
        self.list.waiters.wake_all();
    }
}
