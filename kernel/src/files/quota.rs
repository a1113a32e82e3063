//! The memory that each user's sockets, watches and timers may hold in the kernel.

use alloc::sync::Arc;

use escrow_hal::memory;
use escrow_sync::{PAGE_SIZE, SpinLock};
pub use escrow_txn::Charge;
use escrow_txn::{Budget, Budgets};

use crate::Result;
use crate::process::Caller;

static QUOTAS: SpinLock<Budgets> = SpinLock::new(Budgets::new());

#[derive(Clone)]
pub struct Quota(Arc<Budget>);

impl Quota {
    /// A sixteenth of memory, and for root an eighth.
    pub fn of(caller: &Caller) -> Self {
        let user = caller.credentials.user.real;
        Self(QUOTAS.lock().of(user, memory::total_pages() * PAGE_SIZE / if user == 0 { 8 } else { 16 }))
    }

    /// `ENOMEM` if that is more than is left. Dropping the charge gives the bytes back.
    pub fn charge(&self, bytes: usize) -> Result<Charge> {
        let mut charge = Charge::new(self.0.clone());
        charge.grow(bytes).map(|()| charge)
    }
}
