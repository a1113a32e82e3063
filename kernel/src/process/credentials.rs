//! Users, groups and capabilities.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};

use super::namespace::{UserNamespace, UserNs};
use super::{Caller, CapabilitySets, SecureBits};
use crate::{Result, system};

#[derive(Clone, Default)]
pub struct Credentials {
    pub user: Ids,
    pub group: Ids,
    pub groups: Arc<[u32]>,
    pub capabilities: CapabilitySets,
    /// Where those capabilities count. The ids above are the kernel's, whatever this calls them.
    pub user_ns: UserNs,
    /// The one in which it began its program. Rights in any that it has entered since do not reach its memory.
    pub memory_owner: UserNs,
    /// `exec` grants nothing that the thread lacks.
    pub no_new_privileges: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ids {
    pub real: u32,
    pub effective: u32,
    pub saved: u32,
    /// What file permissions are checked against.
    pub fs: u32,
}

impl Credentials {
    pub const MAX_GROUPS: usize = 65536;

    /// Over the whole machine, which takes being in the initial user namespace.
    pub fn has(&self, capability: Capabilities) -> bool {
        self.user_ns.is_initial() && self.has_in_own(capability)
    }

    /// Over what its own user namespace owns.
    pub fn has_in_own(&self, capability: Capabilities) -> bool {
        self.capabilities.effective.contains(capability)
    }

    /// Over what `target` owns.
    pub fn has_in(&self, target: &UserNamespace, capability: Capabilities) -> bool {
        let is_held = self.has_in_own(capability);
        target.ancestry().any(|namespace| is_held && namespace.is(&self.user_ns) || self.has_made(namespace))
    }

    fn has_made(&self, namespace: &UserNamespace) -> bool {
        namespace.owner == self.user.effective
            && namespace.parent().is_some_and(|parent| parent.is(&self.user_ns))
    }

    pub fn require(&self, capability: Capabilities) -> Result<()> {
        self.has(capability).then_some(()).ok_or(Errno::EPERM)
    }

    pub fn require_in_own(&self, capability: Capabilities) -> Result<()> {
        self.has_in_own(capability).then_some(()).ok_or(Errno::EPERM)
    }

    pub fn require_in(&self, target: &UserNamespace, capability: Capabilities) -> Result<()> {
        self.has_in(target, capability).then_some(()).ok_or(Errno::EPERM)
    }

    /// With every capability, but only there.
    pub(super) fn moved_to(&self, user_ns: UserNs) -> Arc<Self> {
        Arc::new(Self { user_ns, capabilities: CapabilitySets::default(), ..self.clone() })
    }

    /// The user that its quotas, and its rights against transactions, are those of.
    #[inline]
    pub fn account(&self) -> u32 {
        self.user_ns.account(self.user.real)
    }

    #[inline]
    pub fn for_files(&self) -> escrow_vfs::Credentials<'_> {
        escrow_vfs::Credentials {
            uid: self.user.fs,
            gid: self.group.fs,
            groups: &self.groups,
            capabilities: self.capabilities.effective,
            user_ns: self.user_ns.for_files(),
        }
    }

    /// What `access` checks against: the user who started a set-id program.
    pub fn real_for_files(&self) -> escrow_vfs::Credentials<'_> {
        let capabilities = match self.user.real {
            _ if self.capabilities.secure_bits.contains(SecureBits::NO_SETUID_FIXUP) => {
                self.capabilities.effective
            }
            real if Some(real) == self.user_ns.root() => self.capabilities.permitted,
            _ => Capabilities::empty(),
        };
        escrow_vfs::Credentials {
            uid: self.user.real,
            gid: self.group.real,
            groups: &self.groups,
            capabilities,
            user_ns: self.user_ns.for_files(),
        }
    }

    /// Whether they act as another user or group than `old`, or have gained a capability.
    pub fn differ_in_rights_from(&self, old: &Self) -> bool {
        let acting = |own: &Self| [own.user.effective, own.user.fs, own.group.effective, own.group.fs];
        let had_them = match self.user_ns.is(&old.user_ns) {
            true => old.capabilities.permitted.contains(self.capabilities.permitted),
            false => self.user_ns.ancestry().any(|namespace| old.has_made(namespace)),
        };
        acting(self) != acting(old) || !had_them
    }

    /// Whether, acting as `ids` with the capabilities `held`, it may look inside a thread that has `target`.
    pub fn may_trace(
        &self,
        [user, group]: [u32; 2],
        held: Capabilities,
        target: &Self,
        is_dumpable: bool,
    ) -> bool {
        let is_its_equal = target.user.are_all(user)
            && target.group.are_all(group)
            && self.user_ns.is(&target.user_ns)
            && held.contains(target.capabilities.permitted);
        (is_its_equal || self.has_in(&target.user_ns, Capabilities::SYS_PTRACE))
            && (is_dumpable || self.has_in(&target.memory_owner, Capabilities::SYS_PTRACE))
    }

    pub fn may_signal(&self, target: &Self) -> bool {
        let is_target = |user| user == target.user.real || user == target.user.saved;
        self.has_in(&target.user_ns, Capabilities::KILL)
            || is_target(self.user.real)
            || is_target(self.user.effective)
    }

    /// Whether it may change how `target` is scheduled.
    pub fn may_schedule(&self, target: &Self) -> bool {
        self.has_in(&target.user_ns, Capabilities::SYS_NICE)
            || [target.user.real, target.user.effective].contains(&self.user.effective)
                && self.capabilities.permitted.contains(target.capabilities.permitted)
    }
}

/// Changes a copy of the caller's credentials, and makes that its own.
pub fn change<T>(caller: &mut Caller, change: impl FnOnce(&mut Credentials) -> Result<T>) -> Result<T> {
    let mut new = Credentials::clone(&caller.credentials);
    let answer = change(&mut new)?;
    new.capabilities.follow_user(new.user_ns.root(), caller.credentials.user, new.user);
    guard_memory(caller, &new)?;
    commit(caller, new).map(|()| answer)
}

/// The caller is about to take on `new`. Its memory may hold what only the old user could read.
pub(super) fn guard_memory(caller: &Caller, new: &Credentials) -> Result<()> {
    if !new.differ_in_rights_from(&caller.credentials) {
        return Ok(());
    }
    caller.process.attributes.update(system::domain(), caller.actor(), |attributes| {
        (attributes.is_dumpable, attributes.parent_death_signal) = (false, None);
        Ok(())
    })
}

pub(super) fn commit(caller: &mut Caller, new: Credentials) -> Result<()> {
    let new = Arc::new(new);
    caller.thread.credentials.update(system::domain(), caller.actor(), |own| {
        *own = new.clone();
        Ok(())
    })?;
    caller.refresh_credentials();
    Ok(())
}

/// Each change gives the new ids, or `EPERM`. `None` keeps an id as it is.
impl Ids {
    pub fn all(id: u32) -> Self {
        Self { real: id, effective: id, saved: id, fs: id }
    }

    pub fn holds(&self, id: u32) -> bool {
        [self.real, self.effective, self.saved].contains(&id)
    }

    pub fn are_all(&self, id: u32) -> bool {
        [self.real, self.effective, self.saved] == [id; 3]
    }

    /// `setuid`
    pub fn with_one(self, id: u32, privileged: bool) -> Result<Self> {
        match () {
            _ if privileged => Ok(Self::all(id)),
            _ if id == self.real || id == self.saved => Ok(Self { effective: id, fs: id, ..self }),
            _ => Err(Errno::EPERM),
        }
    }

    /// `setreuid`
    pub fn with_two(self, real: Option<u32>, effective: Option<u32>, privileged: bool) -> Result<Self> {
        if !privileged && real.is_some_and(|id| id != self.real && id != self.effective) {
            return Err(Errno::EPERM);
        }
        let new = self.with_three([real, effective, None], privileged)?;
        let moves_saved = real.is_some() || effective.is_some_and(|id| id != self.real);
        Ok(if moves_saved { Self { saved: new.effective, ..new } } else { new })
    }

    /// `setresuid`
    pub fn with_three(self, ids: [Option<u32>; 3], privileged: bool) -> Result<Self> {
        if !privileged && !ids.into_iter().flatten().all(|id| self.holds(id)) {
            return Err(Errno::EPERM);
        }
        let effective = ids[1].unwrap_or(self.effective);
        let (real, saved) = (ids[0].unwrap_or(self.real), ids[2].unwrap_or(self.saved));
        Ok(Self { real, effective, saved, fs: effective })
    }
}
