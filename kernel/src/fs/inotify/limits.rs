//! The sysctls of `fs.inotify`. By default only a user's quota bounds its instances and watches.

use alloc::collections::BTreeMap;

use escrow_sync::SpinLock;
use escrow_txn::Transaction;

use crate::system::Sysctl;

const MOST: u64 = i32::MAX as u64;

/// An instance keeps the value that it was made with.
pub static MAX_QUEUED_EVENTS: Sysctl = Sysctl::new(16384, 0..=MOST);
pub static INSTANCES: PerUser = PerUser::new();
pub static WATCHES: PerUser = PerUser::new();

pub struct PerUser {
    pub max: Sysctl,
    counts: SpinLock<BTreeMap<u32, u64>>,
}

/// One of a user's count, until it is dropped.
pub struct Counted {
    limit: &'static PerUser,
    pub user: u32,
}

impl PerUser {
    const fn new() -> Self {
        Self { max: Sysctl::new(MOST, 0..=MOST), counts: SpinLock::new(BTreeMap::new()) }
    }

    pub fn take(&'static self, tx: Option<&Transaction>, user: u32) -> Option<Counted> {
        let (max, mut counts) = (self.max.get(tx), self.counts.lock());
        let count = counts.get(&user).copied().unwrap_or(0);
        (count < max).then(|| {
            counts.insert(user, count + 1);
            Counted { limit: self, user }
        })
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut counts = self.limit.counts.lock();
        if let Some(count @ 2..) = counts.remove(&self.user) {
            counts.insert(self.user, count - 1);
        }
    }
}
