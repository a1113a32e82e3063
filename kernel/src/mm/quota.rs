//! The kernel memory that each user's open files, pipes, sockets, locks, watches, timers and calls may hold.
//!
//! A user has a sixteenth of memory and root an eighth, and all users but root have a quarter together. So
//! whatever users do, root can open files and start programs. Each thread draws on those shared counts a page
//! at a time, and keeps the change, so that most charges write nothing that other CPUs use.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_hal::memory::{available_pages, has_plenty, min_available_pages, total_pages};
use escrow_sync::{PAGE_SIZE, SpinLock, memory};
use escrow_txn::{Budget, Budgets};
use spin::Once;

use crate::Result;
use crate::mm::{Current, reclaim};

/// A call may take this much from the heap unasked. The limit on threads bounds the sum.
pub const FREE_FOR_A_CALL: usize = 16 << 10;
/// A thread keeps no more than this that it does not use.
const MAX_UNUSED: usize = 2 * PAGE_SIZE;

static USERS: SpinLock<Budgets> = SpinLock::new(Budgets::new());
static ALL_USERS: Once<Arc<Budget>> = Once::new();

/// One thread's access to its user's quota.
#[derive(Clone)]
pub struct Quota(Arc<Account>);

#[repr(align(64))]
struct Account {
    budget: Arc<Budget>,
    limit: usize,
    drawn: SpinLock<Drawn>,
}

struct Drawn {
    from_user: escrow_txn::Charge,
    /// The same amount, unless the user is root.
    from_all_users: Option<escrow_txn::Charge>,
    unused: usize,
}

/// Dropping it gives the bytes back.
pub struct Charge {
    quota: Quota,
    bytes: usize,
}

fn limit_of_all_users() -> usize {
    memory::total() / 4
}

/// What root and all other users may hold together.
pub fn total() -> usize {
    limit_of(0) + limit_of_all_users()
}

fn limit_of(user: u32) -> usize {
    memory::total() / if user == 0 { 8 } else { 16 }
}

impl Drawn {
    fn take(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.unused {
            let more = (bytes - self.unused).next_multiple_of(PAGE_SIZE);
            self.from_user.grow(more)?;
            let of_all = self.from_all_users.as_mut().map_or(Ok(()), |all| all.grow(more));
            of_all.inspect_err(|_| self.from_user.shrink(more))?;
            self.unused += more;
        }
        self.unused -= bytes;
        Ok(())
    }

    fn give_back(&mut self, bytes: usize) {
        self.unused += bytes;
        if self.unused > MAX_UNUSED {
            let surplus = core::mem::replace(&mut self.unused, PAGE_SIZE) - PAGE_SIZE;
            self.from_user.shrink(surplus);
            self.from_all_users.iter_mut().for_each(|all| all.shrink(surplus));
        }
    }
}

impl Quota {
    fn new(user: u32) -> Self {
        let limit = limit_of(user);
        let (budget, all) =
            (USERS.lock().of(user, limit), ALL_USERS.call_once(|| Budget::new(limit_of_all_users())));
        let drawn = Drawn {
            from_user: escrow_txn::Charge::new(budget.clone()),
            from_all_users: (user != 0).then(|| escrow_txn::Charge::new(all.clone())),
            unused: 0,
        };
        Self(Arc::new(Account { budget, limit, drawn: SpinLock::new(drawn) }))
    }

    #[inline]
    pub fn of(current: &dyn Current) -> &Self {
        current.quota_slot().get_or_init(|| Self::new(current.real_user()))
    }

    /// `ENOMEM` if that is more than is left. It never sleeps, and does not ask whether the memory is there.
    pub fn charge(&self, bytes: usize) -> Result<Charge> {
        self.0.drawn.lock().take(bytes).map(|()| Charge { quota: self.clone(), bytes })
    }

    /// Whether there is room for what a program can do without.
    pub fn is_under_half(&self) -> bool {
        let is_root = self.0.drawn.lock().from_all_users.is_none();
        self.0.budget.used() < self.0.limit / 2
            && (is_root || ALL_USERS.get().is_none_or(|all| all.used() < limit_of_all_users() / 2))
    }
}

impl Charge {
    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// As [`Quota::charge`]. It never shrinks.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        let more = bytes.saturating_sub(self.bytes);
        self.quota.0.drawn.lock().take(more).map(|()| self.bytes += more)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.quota.0.drawn.lock().give_back(self.bytes);
    }
}

/// These may shrink caches and wait for the disk, so the caller holds no lock.
impl dyn Current + '_ {
    /// `ENOMEM` unless the heap can grow by `bytes`.
    #[inline]
    pub fn require_memory(&self, bytes: usize) -> Result<()> {
        memory::require(bytes).or_else(|_| self.require_after_reclaim(bytes))
    }

    #[cold]
    fn require_after_reclaim(&self, bytes: usize) -> Result<()> {
        reclaim::make_room(bytes);
        // A process can stay just short of being killed. Root may go past that point, which gets it killed.
        let floor = min_available_pages() - total_pages() / 256;
        let root_may_go_on =
            self.real_user() == 0 && !has_plenty() && available_pages() >= floor + bytes.div_ceil(PAGE_SIZE);
        if root_may_go_on || memory::require(bytes).is_ok() { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    /// `past_quota` if the user has too little left, and `ENOMEM` if the machine has.
    #[inline]
    pub fn charge(&self, bytes: usize, past_quota: Errno) -> Result<Charge> {
        let charge = Quota::of(self).charge(bytes).map_err(|_| past_quota)?;
        self.require_memory(bytes).map(|()| charge)
    }

    /// For what one call holds until it returns.
    #[inline]
    pub fn charge_for_call(&self, bytes: usize) -> Result<Option<Charge>> {
        (bytes > FREE_FOR_A_CALL).then(|| self.charge(bytes, Errno::ENOMEM)).transpose()
    }

    /// The same for what grows as the call goes on. It pays ahead, to twice `bytes`.
    #[inline]
    pub fn extend_charge(&self, charge: &mut Option<Charge>, bytes: usize) -> Result<()> {
        if bytes > charge.as_ref().map_or(FREE_FOR_A_CALL, Charge::bytes) {
            *charge = None;
            *charge = self.charge_for_call(2 * bytes)?;
        }
        Ok(())
    }
}
