//! IPC namespaces: System V objects, POSIX queues, and the limits on both.

use alloc::sync::Arc;
use core::ops::RangeInclusive;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::Once;
use escrow_txn::Var;

use super::mqueue;
use super::sysv::ids::{Ids, MAX_OBJECTS};
use super::sysv::{msg, sem, shm};
use crate::process::Caller;
use crate::process::namespace::{Namespace, NsCommon, NsKind, Proxied};
use crate::{Result, system};

/// Each is named as its sysctl is.
#[derive(Clone, Copy)]
pub enum Limit {
    Shmmax,
    Shmall,
    Shmmni,
    Msgmax,
    Msgmnb,
    Msgmni,
    Semmsl,
    Semmns,
    Semopm,
    Semmni,
    QueuesMax,
    MsgMax,
    MsgsizeMax,
    MsgDefault,
    MsgsizeDefault,
    ShmNextId,
    MsgNextId,
    SemNextId,
}

const ANY_INT: RangeInclusive<u64> = 0..=i32::MAX as u64;
/// Where no id is asked for. It shows as -1.
pub const NO_ID: u64 = 1 << 32;
const UNLIMITED: u64 = u64::MAX - (1 << 24);

/// Linux's defaults, and what each may be set to.
const LIMITS: [(u64, RangeInclusive<u64>); 18] = [
    (UNLIMITED, 0..=u64::MAX),
    (UNLIMITED, 0..=u64::MAX),
    (4096, 0..=MAX_OBJECTS as u64),
    (8192, ANY_INT),
    (16_384, ANY_INT),
    (32_000, 0..=MAX_OBJECTS as u64),
    (32_000, ANY_INT),
    (1_024_000_000, ANY_INT),
    (500, ANY_INT),
    (32_000, 0..=MAX_OBJECTS as u64),
    (256, ANY_INT),
    (10, 1..=mqueue::MAX_MESSAGES),
    (8192, 128..=mqueue::MAX_MESSAGE_LEN),
    (10, 1..=mqueue::MAX_MESSAGES),
    (8192, 128..=mqueue::MAX_MESSAGE_LEN),
    (NO_ID, ANY_INT),
    (NO_ID, ANY_INT),
    (NO_ID, ANY_INT),
];

pub struct IpcNamespace {
    common: NsCommon,
    limits: Var<[u64; LIMITS.len()]>,
    pub(super) segments: Arc<Ids<shm::Segment>>,
    pub(super) message_queues: Arc<Ids<msg::MessageQueue>>,
    pub(super) semaphore_sets: Arc<Ids<sem::Set>>,
    pub(super) posix_queues: mqueue::Directory,
}

impl Namespace for IpcNamespace {
    fn common(&self) -> &NsCommon {
        &self.common
    }
}

impl Proxied for IpcNamespace {
    const KIND: NsKind = NsKind::Ipc;

    fn initial() -> &'static Arc<Self> {
        static INITIAL: Once<Arc<IpcNamespace>> = Once::new();
        INITIAL.call_once(|| Self::new(NsCommon::initial(Self::KIND)))
    }

    fn create(_: &Caller, common: NsCommon) -> Result<Arc<Self>> {
        Ok(Self::new(common))
    }
}

impl IpcNamespace {
    fn new(common: NsCommon) -> Arc<Self> {
        Arc::new(Self {
            limits: Var::new("the limits on IPC", common.creator, LIMITS.map(|(default, _)| default)),
            segments: Arc::default(),
            message_queues: Arc::default(),
            semaphore_sets: Arc::default(),
            posix_queues: mqueue::Directory::default(),
            common,
        })
    }

    pub fn of(caller: &Caller) -> &Self {
        caller.namespaces.get()
    }
}

/// Whether the caller has `capability` over the objects of its namespace.
pub(super) fn is_capable(caller: &Caller, capability: Capabilities) -> bool {
    caller.credentials.has_in(IpcNamespace::of(caller).common.owner(), capability)
}

impl Limit {
    /// In the caller's namespace, with no mark.
    pub fn get(self, caller: &Caller) -> u64 {
        IpcNamespace::of(caller).limits.peek(caller.tx(), |limits| limits[self as usize])
    }

    /// The id that the next object is asked to have, if any. The request then ends.
    pub(super) fn take(self, caller: &Caller) -> Result<Option<u32>> {
        let take = |limits: &mut [u64; LIMITS.len()]| {
            Ok(core::mem::replace(&mut limits[self as usize], NO_ID).try_into().ok())
        };
        if self.get(caller) == NO_ID {
            Ok(None)
        } else {
            IpcNamespace::of(caller).limits.update(system::domain(), caller.actor(), take)
        }
    }

    pub fn is_next_id(self) -> bool {
        LIMITS[self as usize].0 == NO_ID
    }

    /// Sets them all, or none. Only the root of the user namespace that owns them may.
    pub fn set(caller: &Caller, new: &[(Self, u64)]) -> Result<()> {
        if IpcNamespace::of(caller).common.owner().root() != Some(caller.credentials.user.effective) {
            return Err(Errno::EPERM);
        }
        IpcNamespace::of(caller).limits.update(system::domain(), caller.actor(), |limits| {
            new.iter().try_for_each(|&(limit, value)| {
                limits[limit as usize] = value;
                let (default, allowed) = &LIMITS[limit as usize];
                if value == *default || allowed.contains(&value) { Ok(()) } else { Err(Errno::EINVAL) }
            })
        })
    }
}
