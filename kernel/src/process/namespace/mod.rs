//! Namespaces: what all kinds have in common, and the set of them that a thread is in.
//!
//! Inside the kernel every process id, user and group is that of the initial namespace. A call translates what it
//! takes and what it reports, and nothing else does.
//!
//! | A thread's namespace of | Is in its |
//! |---|---|
//! | Users | Credentials |
//! | Mounts | [`FsContext`](super::FsContext) |
//! | Process ids | Process, for good |
//! | Any other kind, and its children's ids | [`NsProxy`] |

mod id_map;
pub(super) mod init;
pub mod mount;
mod nsproxy;
mod nsset;
pub mod pid;
pub mod user;
pub mod uts;

use alloc::sync::Arc;
use core::any::Any;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_txn::{Transaction, TxId};
pub use id_map::IdKind;
use linux_raw_sys::general as linux;
pub use nsproxy::{NsProxy, Proxied, register};
pub use nsset::NsSet;
pub use pid::{PidNamespace, PidView};
pub use user::{UserNamespace, UserNs};

use super::{Caller, Credentials};
use crate::Result;
use crate::mm::quota::Charge;

/// The most namespaces of users, or of process ids, that can lie above one.
const MAX_DEPTH: usize = 32;
/// What one is taken to cost. A kind that can hold more charges for that itself.
const NAMESPACE_BYTES: usize = 2 << 10;

/// In the order in which one call makes or enters them. The new user namespace owns the rest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NsKind {
    User,
    Mount,
    Uts,
    Ipc,
    Pid,
    Cgroup,
    Net,
}

pub trait Namespace: Any + Send + Sync {
    fn common(&self) -> &NsCommon;
}

pub struct NsCommon {
    pub kind: NsKind,
    /// Its number in nsfs. No other has had it.
    pub ino: u64,
    /// The transaction that made it. An abort ends it, so that transaction changes it in place.
    pub creator: Option<TxId>,
    owner: UserNs,
    /// The user whose limits it counts against.
    counted: Option<(u32, Charge)>,
}

impl NsKind {
    pub const ALL: [Self; 7] =
        [Self::User, Self::Mount, Self::Uts, Self::Ipc, Self::Pid, Self::Cgroup, Self::Net];

    /// Its name, its flag of `clone`, and the number of the initial one, by which programs know that.
    const fn facts(self) -> (&'static str, u32, u32) {
        match self {
            Self::User => ("user", linux::CLONE_NEWUSER, 0xefff_fffd),
            Self::Mount => ("mnt", linux::CLONE_NEWNS, 0xefff_fff8),
            Self::Uts => ("uts", linux::CLONE_NEWUTS, 0xefff_fffe),
            Self::Ipc => ("ipc", linux::CLONE_NEWIPC, 0xefff_ffff),
            Self::Pid => ("pid", linux::CLONE_NEWPID, 0xefff_fffc),
            Self::Cgroup => ("cgroup", linux::CLONE_NEWCGROUP, 0xefff_fffb),
            Self::Net => ("net", linux::CLONE_NEWNET, 0xefff_fff9),
        }
    }

    pub const fn name(self) -> &'static str {
        self.facts().0
    }

    pub const fn flag(self) -> u32 {
        self.facts().1
    }

    /// Those that `flags` names.
    pub fn among(flags: u32) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |kind| flags & kind.flag() != 0)
    }
}

/// The flags of all kinds.
pub const ALL_FLAGS: u32 = {
    let (mut flags, mut index) = (0, 0);
    while index < NsKind::ALL.len() {
        (flags, index) = (flags | NsKind::ALL[index].flag(), index + 1);
    }
    flags
};

impl NsCommon {
    pub fn initial(kind: NsKind) -> Self {
        Self { kind, ino: kind.facts().2.into(), creator: None, owner: UserNs::default(), counted: None }
    }

    /// For one that the caller makes with these credentials. `ENOSPC` at a limit.
    fn new(caller: &Caller, credentials: &Credentials, kind: NsKind) -> Result<Self> {
        static NEXT_INO: AtomicU64 = AtomicU64::new(0xf000_0000);
        let (owner, user) = (credentials.user_ns.clone(), credentials.user.effective);
        let charge = caller.charge(NAMESPACE_BYTES, Errno::ENOSPC)?;
        owner.count(caller.tx(), user, kind)?;
        let ino = NEXT_INO.fetch_add(1, Relaxed);
        Ok(Self { kind, ino, creator: caller.tx_id(), owner, counted: Some((user, charge)) })
    }

    /// The user namespace in which a capability gives rights over it. For a user namespace that is its parent.
    #[inline]
    pub fn owner(&self) -> &UserNs {
        &self.owner
    }

    pub fn is_created_in(&self, tx: &Transaction) -> bool {
        self.creator.is_some_and(|creator| tx.owns(creator))
    }

    #[inline]
    pub fn is_initial(&self) -> bool {
        self.counted.is_none()
    }
}

impl Drop for NsCommon {
    fn drop(&mut self) {
        if let Some((user, _)) = self.counted {
            self.owner.uncount(user, self.kind, usize::MAX);
        }
    }
}

pub fn downcast<T: Namespace>(namespace: &Arc<dyn Namespace>) -> Option<Arc<T>> {
    (namespace.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
}
