//! Finding, making and removing the objects of one kind, by key and by id.
//!
//! Neither table is versioned. An object is listed, and its id taken, as soon as it is made, but it exists only for
//! those who see its permissions. Each key in use has a versioned value, which says what has it, if anything.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{SpinLock, WaitQueue};
use escrow_txn::Var;
use escrow_txn::queue::Queue;
use escrow_vfs::Rights;

use super::{DESTROYED, Kind, Object, PERMISSIONS, Perm, Unlist, seconds_now};
use crate::ipc::namespace::IpcNamespace;
use crate::process::Caller;
use crate::{Result, system};

/// An id is an index below this, and above that a count of how often the indexes have gone round.
pub const MAX_OBJECTS: u32 = 1 << 15;
/// What an empty object is taken to cost, with its key.
const OBJECT_BYTES: usize = 768;
const IPC_PRIVATE: u32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;

type Key<K> = Var<Option<Arc<Object<K>>>>;

pub struct Ids<K: Kind> {
    listed: SpinLock<Listed<K>>,
    keys: SpinLock<Keys<K>>,
}

struct Listed<K: Kind> {
    by_index: BTreeMap<u32, Arc<Object<K>>>,
    next_index: u32,
    rounds: u16,
    /// The sum of their [sizes](Kind::size).
    size: u64,
}

struct Keys<K: Kind> {
    by_number: BTreeMap<u32, Arc<Key<K>>>,
    /// How many the last sweep left.
    kept: usize,
}

/// What a kind makes for a new object.
pub struct New<K: Kind> {
    pub body: K,
    pub setting: K::Setting,
}

impl<K: Kind> Default for Ids<K> {
    fn default() -> Self {
        Self {
            listed: SpinLock::new(Listed { by_index: BTreeMap::new(), next_index: 0, rounds: 0, size: 0 }),
            keys: SpinLock::new(Keys { by_number: BTreeMap::new(), kept: 0 }),
        }
    }
}

impl<K: Kind> Listed<K> {
    /// Whether one more of this size is within the limits on their count and on their size.
    fn has_room(&self, size: u64, [count, most]: [u64; 2]) -> bool {
        (self.by_index.len() as u64) < count && self.size.checked_add(size).is_some_and(|total| total <= most)
    }
}

impl<K: Kind> Ids<K> {
    fn of(caller: &Caller) -> &Arc<Self> {
        K::ids(IpcNamespace::of(caller))
    }

    fn key(&self, number: u32) -> Arc<Key<K>> {
        let Keys { by_number, kept } = &mut *self.keys.lock();
        if by_number.len() > 2 * *kept + 16 {
            by_number.retain(|_, key| {
                Arc::strong_count(key) > 1 || key.is_marked() || key.peek(None, Option::is_some)
            });
            *kept = by_number.len();
        }
        by_number.entry(number).or_insert_with(|| Arc::new(Var::new("a System V key", None, None))).clone()
    }

    /// Drops the removed segments that nothing is attached to any more, once for each round of the indexes.
    fn sweep(&self, size: u64, limits: [u64; 2]) {
        let listed = &mut *self.listed.lock();
        let round = (listed.by_index.len() * 3 / 2).clamp(64, MAX_OBJECTS as usize);
        if !listed.has_room(size, limits) || listed.next_index as usize >= round {
            (listed.next_index, listed.rounds) = (0, listed.rounds.wrapping_add(1));
            listed.by_index.retain(|_, object| !object.has_lingered_enough());
            listed.size = listed.by_index.values().map(|object| object.body.size()).sum();
        }
    }

    fn list(&self, object: &Arc<Object<K>>, wanted_id: Option<u32>, limits: [u64; 2]) -> Result<()> {
        let listed = &mut *self.listed.lock();
        let (rounds, first) = wanted_id
            .map_or((listed.rounds.into(), listed.next_index), |id| (id / MAX_OBJECTS, id % MAX_OBJECTS));
        let mut indexes =
            (first..MAX_OBJECTS).chain(0..first).take_while(|_| listed.has_room(object.body.size(), limits));
        let index = indexes.find(|index| !listed.by_index.contains_key(index)).ok_or(Errno::ENOSPC)?;
        object.id.store(rounds * MAX_OBJECTS + index, Relaxed);
        listed.by_index.insert(index, object.clone());
        (listed.next_index, listed.size) = (index + 1, listed.size + object.body.size());
        Ok(())
    }

    pub(super) fn unlist(&self, object: &Arc<Object<K>>) {
        let (mut listed, index) = (self.listed.lock(), object.id() % MAX_OBJECTS);
        if listed.by_index.get(&index).is_some_and(|listed| Arc::ptr_eq(listed, object)) {
            listed.by_index.remove(&index);
            listed.size -= object.body.size();
        }
    }
}

/// The object at the index that `id` has. It may not exist for the caller.
pub fn at_index<K: Kind>(caller: &Caller, id: i32) -> Result<Arc<Object<K>>> {
    let index = u32::try_from(id).map_err(|_| Errno::EINVAL)? % MAX_OBJECTS;
    Ids::of(caller).listed.lock().by_index.get(&index).cloned().ok_or(Errno::EINVAL)
}

pub fn find<K: Kind>(caller: &Caller, id: i32) -> Result<Arc<Object<K>>> {
    let object = at_index::<K>(caller, id)?;
    object.peek(caller).ok().filter(|_| object.id() == id as u32).map(|_| object).ok_or(Errno::EINVAL)
}

/// Those that exist for the caller, by index.
pub fn all<K: Kind>(caller: &Caller) -> Vec<Arc<Object<K>>> {
    let mut listed: Vec<_> = Ids::<K>::of(caller).listed.lock().by_index.values().cloned().collect();
    listed.retain(|object| {
        escrow_sync::cond_resched();
        object.peek(caller).is_ok()
    });
    listed
}

/// `shmget` and its like. An object that has the key must be one that `fits`. A new one takes `bytes` more than any.
pub(super) fn get<K: Kind>(
    caller: &Caller,
    (number, flags): (u32, u32),
    bytes: usize,
    fits: impl Fn(&K) -> bool,
    make: impl Fn(&Arc<WaitQueue>) -> Result<New<K>>,
) -> Result<Arc<Object<K>>> {
    let key = (number != IPC_PRIVATE).then(|| Ids::<K>::of(caller).key(number));
    loop {
        match key.as_ref().map(|key| key.read(system::domain(), caller.actor())).transpose()? {
            Some(Some(_)) if flags & (IPC_CREAT | IPC_EXCL) == IPC_CREAT | IPC_EXCL => {
                return Err(Errno::EEXIST);
            }
            Some(Some(found)) if !fits(&found.body) => return Err(Errno::EINVAL),
            Some(Some(found)) => {
                // It may have been removed since.
                let Ok(perm) = found.peek(caller) else { continue };
                let wanted = Rights::from_bits_truncate((flags >> 6 | flags >> 3 | flags) as u16);
                return found.require(caller, &perm, wanted).map(|()| found);
            }
            Some(None) if flags & IPC_CREAT == 0 => return Err(Errno::ENOENT),
            _ => match create(caller, (number, flags), key.as_deref(), bytes, &make) {
                Err(Errno::EEXIST) => {}
                outcome => return outcome,
            },
        }
    }
}

/// `EEXIST` if somebody takes the key first.
fn create<K: Kind>(
    caller: &Caller,
    (number, flags): (u32, u32),
    key: Option<&Key<K>>,
    bytes: usize,
    make: impl Fn(&Arc<WaitQueue>) -> Result<New<K>>,
) -> Result<Arc<Object<K>>> {
    let ids = Ids::<K>::of(caller);
    let (_charge, events) = (caller.charge(OBJECT_BYTES + bytes, Errno::ENOSPC)?, Arc::default());
    let New { body, setting } = make(&events)?;
    let limits = [K::MAX_COUNT.get(caller), K::MAX_SIZE.map_or(u64::MAX, |limit| limit.get(caller))];
    ids.sweep(body.size(), limits);
    let wanted_id = K::NEXT_ID.take(caller)?;
    let creator = [caller.credentials.user.effective, caller.credentials.group.effective];
    let object = Arc::new_cyclic(|this: &Weak<Object<K>>| Object {
        id: AtomicU32::new(0),
        key: number,
        creator,
        perm: Var::observed("a System V object", None, None, Unlist(Arc::downgrade(ids), this.clone())),
        uses: Queue::new(caller.tx_id()),
        events,
        body,
        _charge,
    });
    let perm = Perm { owner: creator, mode: flags & PERMISSIONS, changed_at: seconds_now(), setting };
    system::domain().run(caller.actor(), |call| {
        if key.map(|key| key.get_for_update(call)).transpose()?.flatten().is_some() {
            return Err(Errno::EEXIST.into());
        }
        object.perm.get_for_update(call)?;
        let sealed = call.seal()?;
        ids.list(&object, wanted_id, limits)?;
        object.perm.set(&sealed, Some(perm.clone()));
        key.inspect(|key| key.set(&sealed, Some(object.clone())));
        Ok(())
    })?;
    Ok(object)
}

/// `IPC_RMID`
pub fn remove<K: Kind>(caller: &Caller, object: &Object<K>) -> Result<()> {
    object.require_control(caller, &object.peek(caller)?, Capabilities::SYS_ADMIN)?;
    let key = (object.key != IPC_PRIVATE).then(|| Ids::<K>::of(caller).key(object.key));
    let _dropped_unsealed = system::domain().run(caller.actor(), |call| {
        let old = object.perm.get_for_update(call)?.ok_or(Errno::EINVAL)?;
        object.require_control(caller, &old, Capabilities::SYS_ADMIN)?;
        // Another may have the key of one that is already removed.
        let key = key.as_ref().filter(|_| old.mode & DESTROYED == 0);
        key.map(|key| key.get_for_update(call)).transpose()?;
        let lingering =
            K::setting_once_removed().map(|setting| Perm { mode: old.mode | DESTROYED, setting, ..old });
        let sealed = call.seal()?;
        object.perm.set(&sealed, lingering);
        key.inspect(|key| key.set(&sealed, None));
        Ok(old)
    })?;
    object.events.wake_all();
    Ok(())
}
