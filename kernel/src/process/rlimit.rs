//! Resource limits. Those of one process are versioned as one value.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::SpinLock;
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Credentials;
use crate::system::Sysctl;
use crate::{Result, system};

/// The highest that the limit on descriptors can be set.
pub static NR_OPEN: Sysctl = Sysctl::new(Rlimit::NR_OPEN, 64..=Rlimit::NR_OPEN);

const RESOURCES: usize = linux::RLIM_NLIMITS as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Resource(u32);

impl Resource {
    pub const CPU: Self = Self(linux::RLIMIT_CPU);
    pub const FSIZE: Self = Self(linux::RLIMIT_FSIZE);
    pub const CORE: Self = Self(linux::RLIMIT_CORE);
    pub const STACK: Self = Self(linux::RLIMIT_STACK);
    pub const NPROC: Self = Self(linux::RLIMIT_NPROC);
    pub const NOFILE: Self = Self(linux::RLIMIT_NOFILE);
    pub const AS: Self = Self(linux::RLIMIT_AS);
    pub const SIGPENDING: Self = Self(linux::RLIMIT_SIGPENDING);
    pub const MEMLOCK: Self = Self(linux::RLIMIT_MEMLOCK);
    pub const MSGQUEUE: Self = Self(linux::RLIMIT_MSGQUEUE);
    pub const RTPRIO: Self = Self(linux::RLIMIT_RTPRIO);
    pub const RTTIME: Self = Self(linux::RLIMIT_RTTIME);
    pub const NICE: Self = Self(linux::RLIMIT_NICE);

    pub fn new(number: u32) -> Result<Self> {
        if number < linux::RLIM_NLIMITS { Ok(Self(number)) } else { Err(Errno::EINVAL) }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Rlimit {
    pub soft: u64,
    pub hard: u64,
}

impl Rlimit {
    pub const INFINITY: u64 = u64::MAX;
    /// Not even root may have more descriptors.
    pub const NR_OPEN: u64 = 1 << 16;
}

type Table = [Rlimit; RESOURCES];

pub struct Limits(Var<Table, SoftCache>);

/// The soft limits, for the checks that every write, open and page fault makes with no lock.
struct SoftCache {
    limits: [AtomicU64; RESOURCES],
    refreshing: SpinLock<()>,
}

/// In the cache while a transaction may have another version. A limit of this value is only slower to read.
const NOT_CACHED: u64 = u64::MAX - 1;

impl Observer<Var<Table, Self>> for SoftCache {
    fn changed(&self, table: &Var<Table, Self>) {
        let _refreshing = self.refreshing.lock();
        let is_marked = table.is_marked();
        for (cached, limit) in self.limits.iter().zip(table.glance(None)) {
            cached.store(if is_marked { NOT_CACHED } else { limit.soft }, Relaxed);
        }
    }
}

impl Limits {
    fn new(creator: Option<TxId>, table: Table) -> Self {
        let cache = SoftCache {
            limits: table.map(|limit| AtomicU64::new(limit.soft)),
            refreshing: SpinLock::new(()),
        };
        Self(Var::observed("resource limits", creator, table, cache))
    }

    pub(super) fn initial() -> Self {
        let threads = super::table::capacity() as u64 / 2;
        let limit = |resource: usize| match resource as u32 {
            linux::RLIMIT_STACK => (8 << 20, Rlimit::INFINITY),
            linux::RLIMIT_CORE => (0, Rlimit::INFINITY),
            linux::RLIMIT_NPROC => (threads, threads),
            linux::RLIMIT_NOFILE => (1024, 4096),
            linux::RLIMIT_SIGPENDING => (1024, 1024),
            linux::RLIMIT_MSGQUEUE => (819_200, 819_200),
            linux::RLIMIT_NICE | linux::RLIMIT_RTPRIO => (0, 0),
            _ => (Rlimit::INFINITY, Rlimit::INFINITY),
        };
        Self::new(None, core::array::from_fn(limit).map(|(soft, hard)| Rlimit { soft, hard }))
    }

    pub(super) fn fork(&self, tx: Option<&Transaction>) -> Self {
        Self::new(tx.map(|tx| tx.id), self.0.glance(tx))
    }

    /// For the kernel's own checks, which conflict with nothing.
    #[inline]
    pub fn soft(&self, tx: Option<&Transaction>, resource: Resource) -> u64 {
        match self.0.observer().limits[resource.0 as usize].load(Relaxed) {
            NOT_CACHED => self.glance(tx, resource).soft,
            soft => soft,
        }
    }

    #[cold]
    pub fn glance(&self, tx: Option<&Transaction>, resource: Resource) -> Rlimit {
        self.0.peek(tx, |table| table[resource.0 as usize])
    }

    pub fn get(&self, actor: Actor<'_>, resource: Resource) -> Result<Rlimit> {
        self.0.read(system::domain(), actor).map(|table| table[resource.0 as usize])
    }

    /// Gives the old limit.
    pub fn set(
        &self,
        actor: Actor<'_>,
        credentials: &Credentials,
        resource: Resource,
        new: Rlimit,
    ) -> Result<Rlimit> {
        if new.soft > new.hard {
            return Err(Errno::EINVAL);
        } else if resource == Resource::NOFILE && new.hard > NR_OPEN.get(actor.tx()) {
            return Err(Errno::EPERM);
        }
        let old = self.0.update(system::domain(), actor, |table| {
            let old = core::mem::replace(&mut table[resource.0 as usize], new);
            if new.hard > old.hard {
                credentials.require(Capabilities::SYS_RESOURCE)?;
            }
            Ok(old)
        });
        // A new shadow tells no observer.
        old.inspect(|_| self.0.observer().changed(&self.0))
    }
}
