//! User namespaces. A capability gives rights only over what the thread's own one, or one below that, owns.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Deref;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{Once, SpinLock};
use escrow_txn::{Transaction, Var};
use escrow_vfs::IdMapping;

use super::id_map::{IdKind, IdMap};
use super::{MAX_DEPTH, Namespace, NsCommon, NsKind, mount};
use crate::Result;
use crate::process::{Caller, Credentials, table};
use crate::system::Sysctl;

/// What a call reports for a user or group that the caller's namespace does not map.
pub const OVERFLOW_ID: u32 = 65534;
/// Debian's switch. At 0 it takes `CAP_SYS_ADMIN` over the whole machine to make one.
pub static UNPRIVILEGED_CLONE: Sysctl = Sysctl::new(1, 0..=1);

/// Whom root answers as once it has left the initial namespace, and with it its rights over other users.
const CONFINED_ROOT: u32 = u32::MAX;

pub struct UserNamespace {
    common: NsCommon,
    /// The effective user of the thread that made it. In its parent, that user has every right over it.
    pub owner: u32,
    /// The first user other than root who made it or one above it.
    account: Option<u32>,
    /// Its maker had `CAP_SETFCAP`, which it takes to map the parent's root.
    may_map_root: bool,
    /// Its lock also orders the writes to the maps.
    denies_setgroups: SpinLock<bool>,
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

impl From<Arc<UserNamespace>> for UserNs {
    fn from(namespace: Arc<UserNamespace>) -> Self {
        Self(Some(namespace).filter(|namespace| !namespace.common.is_initial()))
    }
}

impl UserNs {
    /// A child of the caller's. It maps nobody yet.
    pub(super) fn create(caller: &Caller) -> Result<Self> {
        let (own, parent) = (&*caller.credentials, &caller.credentials.user_ns);
        if UNPRIVILEGED_CLONE.get(caller.tx()) == 0 {
            own.require(Capabilities::SYS_ADMIN)?;
        }
        if parent.ancestry().count() > MAX_DEPTH + 1 {
            return Err(Errno::ENOSPC);
        }
        // Its `CAP_SYS_CHROOT` would be a way out of a changed root.
        let (user, group) = (own.user.effective, own.group.effective);
        if mount::is_chrooted(caller)? || !parent.maps(user, group) {
            return Err(Errno::EPERM);
        }
        let denies_setgroups = *parent.denies_setgroups.lock();
        Ok(Self(Some(Arc::new(UserNamespace {
            account: parent.account.or((user != 0).then_some(user)),
            may_map_root: own.has_in_own(Capabilities::SETFCAP),
            denies_setgroups: SpinLock::new(denies_setgroups),
            ..UserNamespace::new(NsCommon::new(caller, own, NsKind::User)?, user, i32::MAX as u32)
        }))))
    }

    /// Whom the quotas and the contention manager take its user `real` for. So a user who has many ids here gets no
    /// more than with one, and nobody here is root.
    #[inline]
    pub fn account(&self, real: u32) -> u32 {
        let Some(own) = &self.0 else { return real };
        own.account.unwrap_or(if real == 0 { CONFINED_ROOT } else { real })
    }

    /// The kernel's id for its user 0.
    #[inline]
    pub fn root(&self) -> Option<u32> {
        self.id_from_user(IdKind::User, 0).ok()
    }

    #[inline]
    pub fn for_files(&self) -> Option<&dyn IdMapping> {
        self.0.as_deref().map(|own| own as _)
    }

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

impl IdMapping for UserNamespace {
    fn outward(&self, kind: IdKind, id: u32) -> Option<u32> {
        self.maps[kind as usize].get()?.outward(id, 1)
    }

    fn inward(&self, kind: IdKind, id: u32) -> Option<u32> {
        self.maps[kind as usize].get()?.inward(id)
    }
}

impl UserNamespace {
    fn new(common: NsCommon, owner: u32, limit: u32) -> Self {
        Self {
            owner,
            account: None,
            may_map_root: true,
            denies_setgroups: SpinLock::new(false),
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

    /// Whether it is `other`, or lies below that.
    pub fn is_within(&self, other: &Self) -> bool {
        self.ancestry().any(|namespace| namespace.is(other))
    }

    /// Whether the kernel's user `id` is its root, or that of one above it.
    pub fn is_ruled_by(&self, id: u32) -> bool {
        self.ancestry().any(|namespace| namespace.inward(IdKind::User, id) == Some(0))
    }

    /// As the VFS knows it: zero for the initial one.
    pub fn id(&self) -> u64 {
        if self.common.is_initial() { 0 } else { self.common.ino }
    }

    /// To drop a group can gain a right, where a file denies that group what it grants to others.
    pub fn may_set_groups(&self) -> bool {
        self.maps[IdKind::Group as usize].get().is_some() && !self.denies_setgroups()
    }

    pub fn denies_setgroups(&self) -> bool {
        *self.denies_setgroups.lock()
    }

    /// It can only be denied, and only before the groups are mapped.
    pub fn set_denies_setgroups(&self, new: bool) -> Result<()> {
        let mut denies = self.denies_setgroups.lock();
        if if new { self.maps[IdKind::Group as usize].get().is_some() } else { *denies } {
            return Err(Errno::EPERM);
        }
        *denies = new;
        Ok(())
    }

    /// The right-hand ids are the reader's, or for one inside it its parent's.
    pub fn show_map(&self, kind: IdKind, reader: &Self) -> Vec<u8> {
        let outer = self.parent().filter(|_| reader.is(self)).unwrap_or(reader);
        let map = self.maps[kind as usize].get();
        map.map(|map| map.to_text(|id| outer.inward(kind, id).unwrap_or(u32::MAX))).unwrap_or_default()
    }

    /// Whoever opened the file counts too, since a privileged program can be led to write to any descriptor.
    pub fn write_map(
        &self,
        kind: IdKind,
        text: &[u8],
        opener: &Credentials,
        writer: &Credentials,
    ) -> Result<()> {
        let (is_inside, slot) = (opener.user_ns.is(self), &self.maps[kind as usize]);
        let parent =
            self.parent().filter(|parent| is_inside || opener.user_ns.is(parent)).ok_or(Errno::EPERM)?;
        opener.require_in(self, Capabilities::SYS_ADMIN)?;
        if slot.get().is_some() {
            return Err(Errno::EPERM);
        }
        let mut map = IdMap::parse(text)?;
        // Root here could give files capabilities that count in the parent.
        let may_map_root =
            if is_inside { self.may_map_root } else { opener.has_in_own(Capabilities::SETFCAP) };
        if kind == IdKind::User && !may_map_root && map.0.iter().any(|extent| extent.outside == 0) {
            return Err(Errno::EPERM);
        }
        let of_parent = parent.maps[kind as usize].get().ok_or(Errno::EPERM)?;
        for extent in &mut map.0 {
            extent.outside = of_parent.outward(extent.outside, extent.count).ok_or(Errno::EPERM)?;
        }

        let denies_setgroups = self.denies_setgroups.lock();
        let (own_id, right) = match kind {
            IdKind::User => (Some(opener.user.effective), Capabilities::SETUID),
            IdKind::Group => (denies_setgroups.then_some(opener.group.effective), Capabilities::SETGID),
        };
        let maps_only_itself = self.owner == opener.user.effective
            && matches!(map.0[..], [only] if only.count == 1 && Some(only.outside) == own_id);
        let is_privileged = opener.has_in(parent, right) && writer.has_in(parent, right);
        if slot.get().is_some() || !maps_only_itself && !is_privileged {
            return Err(Errno::EPERM);
        }
        slot.call_once(|| map);
        Ok(())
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
