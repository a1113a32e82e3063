//! A number that tunes the whole machine. It is versioned from its first write, so it can be a `static`.

use core::ops::RangeInclusive;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock};

use crate::{Actor, Domain, Observer, Transaction, Var};

pub struct Sysctl {
    allowed: RangeInclusive<u64>,
    /// A copy of the committed version, so that using it takes no lock.
    committed: AtomicU64,
    copying: SpinLock<()>,
    versions: Once<Var<u64, Mirror>>,
}

struct Mirror(&'static Sysctl);

impl Observer<Var<u64, Self>> for Mirror {
    fn changed(&self, versions: &Var<u64, Self>) {
        let _copying = self.0.copying.lock();
        self.0.committed.store(versions.glance(None), Relaxed);
    }
}

impl Sysctl {
    pub const fn new(default: u64, allowed: RangeInclusive<u64>) -> Self {
        Self {
            allowed,
            committed: AtomicU64::new(default),
            copying: SpinLock::new(()),
            versions: Once::new(),
        }
    }

    /// For a boot option. It must come before any `set`.
    pub fn set_default(&self, default: u64) {
        self.committed.store(default, Relaxed);
    }

    /// The version that `transaction` sees, with no mark. With `None` it takes no lock.
    #[inline]
    pub fn get(&self, transaction: Option<&Transaction>) -> u64 {
        match transaction.and_then(|_| self.versions.get()) {
            Some(versions) => versions.glance(transaction),
            None => self.committed.load(Relaxed),
        }
    }

    /// `EINVAL` for a value that is not allowed.
    pub fn set(&'static self, domain: &Domain, actor: Actor<'_>, new: u64) -> Result<(), Errno> {
        if !self.allowed.contains(&new) {
            return Err(Errno::EINVAL);
        }
        let versions =
            self.versions.call_once(|| Var::observed("sysctl", None, self.get(None), Mirror(self)));
        versions.update(domain, actor, |value| {
            *value = new;
            Ok(())
        })
    }
}
