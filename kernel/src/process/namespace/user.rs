//! User namespaces. A capability gives rights only over what the thread's own one, or one below that, owns.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::ops::Deref;

use escrow_abi::Errno;
use escrow_sync::{Once, SpinLock};
use escrow_txn::{Transaction, Var};

use super::id_map::{IdKind, IdMap};
use super::{Namespace, NsCommon, NsKind};
use crate::Result;
use crate::process::table;

/// What a call reports for a user or group that the caller's namespace does not map.
pub const OVERFLOW_ID: u32 = 65534;

pub struct UserNamespace {
    common: NsCommon,
    /// The effective user of the thread that made it. In its parent, that user has every right over it.
    pub owner: u32,
    /// By [`IdKind`]. Each is written once, so translating takes no lock.
    maps: [Once<IdMap>; 2],
    /// By [`NsKind`]: how many namespaces each of its users may have, in it and below it.
    pub limits: Var<[u32; NsKind::ALL.len()]>,
    counts: SpinLock<BTreeMap<(u32, NsKind), u32>>,
}

/// A reference to one. The default is the initial one, which so has no count for CPUs to share.
#[derive(Clone, Default)]
pub struct UserNs(Option<Arc<UserNamespace>>);

impl Deref for UserNs {
    type Target = UserNamespace;

    #[inline]
    fn deref(&self) -> &UserNamespace {
        self.shared()
    }
}

impl UserNs {
    #[inline]
    pub fn is_initial(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub fn shared(&self) -> &Arc<UserNamespace> {
        static INITIAL: Once<Arc<UserNamespace>> = Once::new();
        self.0.as_ref().unwrap_or_else(|| {
            INITIAL.call_once(|| {
                let limit = table::capacity() as u32 / 2;
                let initial = UserNamespace::new(NsCommon::initial(NsKind::User), 0, limit);
                initial.maps.iter().for_each(|map| _ = map.call_once(IdMap::identity));
                Arc::new(initial)
            })
        })
    }

    /// The kernel's id for one that a program names. `EINVAL` if there is none.
    #[inline]
    pub fn id_from_user(&self, kind: IdKind, id: u32) -> Result<u32> {
        let mapped = self.0.as_ref().map_or((id != u32::MAX).then_some(id), |own| own.outward(kind, id));
        mapped.ok_or(Errno::EINVAL)
    }

    #[inline]
    pub fn id_to_user(&self, kind: IdKind, id: u32) -> u32 {
        self.0.as_ref().map_or(id, |own| own.inward(kind, id).unwrap_or(OVERFLOW_ID))
    }
}

impl Namespace for UserNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl UserNamespace {
    fn new(common: NsCommon, owner: u32, limit: u32) -> Self {
        Self {
            owner,
            maps: [Once::new(), Once::new()],
            limits: Var::new("limits on namespaces", common.creator, [limit; _]),
            counts: SpinLock::default(),
            common,
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }

    pub fn parent(&self) -> Option<&Self> {
        (!self.common.is_initial()).then(|| &**self.common.owner())
    }

    /// Itself, and then those above it.
    pub fn ancestry(&self) -> impl Iterator<Item = &Self> {
        core::iter::successors(Some(self), |namespace| namespace.parent())
    }

    fn outward(&self, kind: IdKind, id: u32) -> Option<u32> {
        self.maps[kind as usize].get()?.outward(id, 1)
    }

    fn inward(&self, kind: IdKind, id: u32) -> Option<u32> {
        self.maps[kind as usize].get()?.inward(id)
    }

    /// Each namespace from this one up, with the user that answers there for what `user` makes here.
    fn answerable(&self, user: u32) -> impl Iterator<Item = (&Self, u32)> {
        self.ancestry()
            .scan(user, |user, namespace| Some((namespace, core::mem::replace(user, namespace.owner))))
    }

    /// `user` is making a namespace that this one will own. `ENOSPC` at the limit of any level.
    pub(super) fn count(&self, tx: Option<&Transaction>, user: u32, kind: NsKind) -> Result<()> {
        for (level, (namespace, answerable)) in self.answerable(user).enumerate() {
            let limit = namespace.limits.peek(tx, |limits| limits[kind as usize]);
            let mut counts = namespace.counts.lock();
            let count = counts.get(&(answerable, kind)).copied().unwrap_or(0);
            if count >= limit {
                drop(counts);
                self.uncount(user, kind, level);
                return Err(Errno::ENOSPC);
            }
            counts.insert((answerable, kind), count + 1);
        }
        Ok(())
    }

    pub(super) fn uncount(&self, user: u32, kind: NsKind, levels: usize) {
        for (namespace, user) in self.answerable(user).take(levels) {
            let mut counts = namespace.counts.lock();
            let left = counts.remove(&(user, kind)).filter(|&count| count > 1);
            counts.extend(left.map(|count| ((user, kind), count - 1)));
        }
    }
}
