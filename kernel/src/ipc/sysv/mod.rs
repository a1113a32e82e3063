//! System V IPC: what segments, message queues and semaphore sets have in common.
//!
//! An object's owner, mode and very existence are one versioned value. A call that reports or sets that marks it.
//! A call that only uses the object peeks, as at a descriptor, so a member that sleeps there holds nobody up.

pub mod ids;
pub mod msg;
pub mod sem;
pub mod shm;
mod uses;

use alloc::sync::{Arc, Weak};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::WaitQueue;
use escrow_txn::queue::Queue;
use escrow_txn::{Observer, Var};
use escrow_vfs::Rights;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use self::ids::Ids;
use self::uses::Uses;
use super::namespace::{IpcNamespace, Limit, is_capable};
use crate::mm::quota::Charge;
use crate::process::Caller;
use crate::time::clock::{self, NANOS_PER_SECOND};
use crate::{Result, system};

pub const IPC_NOWAIT: u32 = 0o4000;
const PERMISSIONS: u32 = 0o777;
/// In a mode: it has been removed, and lasts while it is attached.
const DESTROYED: u32 = 0o1000;

pub trait Kind: Sized + Send + Sync + 'static {
    /// What is versioned along with the owner and the mode.
    type Setting: Clone + Send + Sync;
    /// Its `struct *id64_ds`.
    type Status: FromBytes + IntoBytes + Immutable;

    const MAX_COUNT: Limit;
    /// On the sum of their [sizes](Self::size).
    const MAX_SIZE: Option<Limit> = None;
    const NEXT_ID: Limit;

    fn size(&self) -> u64 {
        0
    }

    fn ids(namespace: &IpcNamespace) -> &Arc<Ids<Self>>;

    fn status(caller: &Caller, object: &Object<Self>, perm: &Perm<Self>) -> Self::Status;

    /// `IPC_SET`: gives the owner and the mode in `new`, and takes what else that sets.
    fn set(caller: &Caller, setting: &mut Self::Setting, new: &Self::Status) -> Result<IpcPerm>;

    /// `IPC_RMID`: what it keeps if it outlasts that while it is attached.
    fn setting_once_removed() -> Option<Self::Setting> {
        None
    }

    /// False once nothing can ever be attached to a removed one again.
    fn may_be_attached(&self) -> bool {
        false
    }

    fn is_attached(&self) -> bool {
        false
    }
}

pub struct Object<K: Kind> {
    /// It is set as the object is listed.
    id: AtomicU32,
    key: u32,
    creator: [u32; 2],
    /// `None` before it is made, and once it is removed.
    perm: Var<Option<Perm<K>>, Unlist<K>>,
    uses: Queue<Uses>,
    events: Arc<WaitQueue>,
    body: K,
    _charge: Charge,
}

pub struct Perm<K: Kind> {
    owner: [u32; 2],
    mode: u32,
    changed_at: i64,
    setting: K::Setting,
}

/// `struct ipc64_perm`
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct IpcPerm {
    pub key: i32,
    pub owner: [u32; 2],
    pub creator: [u32; 2],
    pub mode: u32,
    sequence: [u64; 3],
}

/// Takes an object off its list once its removal is committed, or its creation is rolled back.
struct Unlist<K: Kind>(Weak<Ids<K>>, Weak<Object<K>>);

impl<K: Kind, V> Observer<V> for Unlist<K> {
    fn changed(&self, _: &V) {
        let Some(object) = self.1.upgrade() else { return };
        if object.perm.peek(None, Option::is_none) || object.has_lingered_enough() {
            self.0.upgrade().inspect(|ids| ids.unlist(&object));
        }
        object.events.wake_all();
    }
}

impl<K: Kind> Clone for Perm<K> {
    fn clone(&self) -> Self {
        Self { setting: self.setting.clone(), ..*self }
    }
}

fn seconds_now() -> i64 {
    clock::wall() / NANOS_PER_SECOND as i64
}

impl<K: Kind> Object<K> {
    pub fn id(&self) -> u32 {
        self.id.load(Relaxed)
    }

    fn has_lingered_enough(&self) -> bool {
        self.perm.peek(None, |perm| perm.as_ref().is_some_and(|perm| perm.mode & DESTROYED != 0))
            && !self.body.may_be_attached()
    }

    /// `EINVAL` if it does not exist for the caller.
    fn peek(&self, caller: &Caller) -> Result<Perm<K>> {
        let perm = self.perm.glance(caller.tx());
        perm.filter(|perm| perm.mode & DESTROYED == 0 || self.body.is_attached()).ok_or(Errno::EINVAL)
    }

    fn is_owned_by(&self, caller: &Caller, perm: &Perm<K>) -> bool {
        [perm.owner[0], self.creator[0]].contains(&caller.credentials.user.effective)
    }

    fn require(&self, caller: &Caller, perm: &Perm<K>, wanted: Rights) -> Result<()> {
        let own = &caller.credentials;
        let is_in = |group| own.group.effective == group || own.groups.contains(&group);
        let granted = match () {
            _ if self.is_owned_by(caller, perm) => perm.mode >> 6,
            _ if is_in(perm.owner[1]) || is_in(self.creator[1]) => perm.mode >> 3,
            _ => perm.mode,
        };
        let may = Rights::from_bits_truncate(granted as u16).contains(wanted);
        if may || is_capable(caller, Capabilities::IPC_OWNER) { Ok(()) } else { Err(Errno::EACCES) }
    }

    /// Its owner may, and so may whoever has `capability`.
    fn require_control(&self, caller: &Caller, perm: &Perm<K>, capability: Capabilities) -> Result<()> {
        if self.is_owned_by(caller, perm) || is_capable(caller, capability) {
            Ok(())
        } else {
            Err(Errno::EPERM)
        }
    }

    /// Changes its versioned part, if the caller controls it.
    fn control(
        &self,
        caller: &Caller,
        capability: Capabilities,
        change: impl Fn(&mut Perm<K>) -> Result<()>,
    ) -> Result<()> {
        // Before the claim too, so that a caller with no right to the change blocks nobody.
        self.require_control(caller, &self.peek(caller)?, capability)?;
        self.perm.update(system::domain(), caller.actor(), |perm| {
            let perm = perm.as_mut().ok_or(Errno::EIDRM)?;
            self.require_control(caller, perm, capability).and_then(|()| change(perm))
        })
    }

    fn describe(&self, caller: &Caller, perm: &Perm<K>) -> IpcPerm {
        let shown = |[user, group]: [u32; 2]| [caller.uid_to_user(user), caller.gid_to_user(group)];
        IpcPerm {
            key: if perm.mode & DESTROYED == 0 { self.key as i32 } else { 0 },
            owner: shown(perm.owner),
            creator: shown(self.creator),
            mode: perm.mode,
            sequence: [(self.id() / ids::MAX_OBJECTS).into(), 0, 0],
        }
    }

    /// `IPC_STAT`
    pub fn stat(&self, caller: &Caller, wanted: Rights) -> Result<K::Status> {
        self.require(caller, &self.peek(caller)?, wanted)?;
        let perm = self.perm.read(system::domain(), caller.actor())?.ok_or(Errno::EIDRM)?;
        Ok(K::status(caller, self, &perm))
    }

    /// For `/proc`, which conflicts with nothing.
    pub fn glance(&self, caller: &Caller) -> Option<K::Status> {
        self.peek(caller).ok().map(|perm| K::status(caller, self, &perm))
    }

    /// `IPC_SET`
    pub fn set(&self, caller: &Caller, new: &K::Status) -> Result<()> {
        self.control(caller, Capabilities::SYS_ADMIN, |perm| {
            let IpcPerm { owner: [user, group], mode, .. } = K::set(caller, &mut perm.setting, new)?;
            if [user, group].contains(&u32::MAX) {
                return Err(Errno::EINVAL);
            }
            perm.owner = [caller.uid_from_user(user)?, caller.gid_from_user(group)?];
            (perm.mode, perm.changed_at) = (perm.mode & !PERMISSIONS | mode & PERMISSIONS, seconds_now());
            Ok(())
        })?;
        // A new shadow tells no observer.
        self.events.wake_all();
        Ok(())
    }

    /// Tries `step` until it gives anything but `EAGAIN`, and sleeps in between if it `may_wait`. The caller must keep
    /// the `wanted` rights. `step` must not sleep.
    fn retry<T>(
        &self,
        caller: &Caller,
        wanted: Rights,
        may_wait: bool,
        mut step: impl FnMut(&Perm<K>) -> Result<T>,
    ) -> Result<T> {
        let attempt = || {
            let perm = self.peek(caller).map_err(|_| Errno::EIDRM);
            let outcome =
                perm.and_then(|perm| self.require(caller, &perm, wanted).and_then(|()| step(&perm)));
            (!may_wait || !matches!(outcome, Err(Errno::EAGAIN))).then_some(outcome)
        };
        caller.wait(&self.events, None, attempt).map_err(|_| crate::process::signal::ERESTARTNOHAND)?
    }
}
