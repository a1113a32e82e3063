//! The memory that each user's sockets, watches and timers may hold in the kernel.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};

use escrow_hal::memory;
use escrow_sync::{PAGE_SIZE, SpinLock};
use escrow_txn::Budget;
pub use escrow_txn::Charge;

use crate::Result;
use crate::process::Caller;

static QUOTAS: SpinLock<BTreeMap<u32, Weak<Budget>>> = SpinLock::new(BTreeMap::new());

#[derive(Clone)]
pub struct Quota(Arc<Budget>);

impl Quota {
    /// A sixteenth of memory, and for root an eighth.
    pub fn of(caller: &Caller) -> Self {
        let (user, mut quotas) = (caller.credentials.user.real, QUOTAS.lock());
        Self(quotas.get(&user).and_then(Weak::upgrade).unwrap_or_else(|| {
            let budget = Budget::new(memory::total_pages() * PAGE_SIZE / if user == 0 { 8 } else { 16 });
            quotas.retain(|_, budget| budget.strong_count() != 0);
            quotas.insert(user, Arc::downgrade(&budget));
            budget
        }))
    }

    /// `ENOMEM` if that is more than is left. Dropping the charge gives the bytes back.
    pub fn charge(&self, bytes: usize) -> Result<Charge> {
        let mut charge = Charge::new(self.0.clone());
        charge.grow(bytes).map(|()| charge)
    }
}
