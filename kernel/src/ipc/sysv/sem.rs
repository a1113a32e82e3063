//! System V semaphores.
//!
//! Their values are versioned, each by itself in a set of up to [`MAX_GROUPS`], and in that many groups in a larger one.
//! An operation that has to sleep marks nothing, so whoever is to wake it can go ahead, inside its transaction or not.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::{Arc, Weak};
use alloc::vec;
use alloc::vec::Vec;
use core::convert::Infallible;
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, Woken, cond_resched};
use escrow_txn::Var;
use escrow_vfs::Rights;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ids::{self, Ids, New};
use super::uses::Direction;
use super::{IPC_NOWAIT, IpcPerm, Kind, Object, Perm, seconds_now};
use crate::ipc::namespace::{IpcNamespace, Limit};
use crate::mm::quota::Charge;
use crate::process::sem_undo::SemUndo;
use crate::process::signal::ERESTARTNOHAND;
use crate::process::{Caller, Pid};
use crate::{Result, system};

pub const MAX_VALUE: u16 = i16::MAX as u16;
/// An operation names its semaphore in 16 bits.
const MAX_SEMAPHORES: u64 = 1 << 16;
const MAX_GROUPS: usize = 64;
const GROUP_BYTES: usize = 192;
/// An adjustment, with its copies, and its set's entry with its owner.
const ADJUSTMENT_BYTES: usize = 256;
const SEM_UNDO: u16 = 0x1000;

pub struct Set {
    groups: Vec<Var<Group, Arc<WaitQueue>>>,
    group_len: usize,
    /// For each semaphore, how many wait for it to rise, and for it to be zero.
    sleepers: Vec<[AtomicU32; 2]>,
}

#[derive(Clone)]
struct Group {
    semaphores: Vec<Semaphore>,
    /// By `SETVAL` or `SETALL`.
    set_at: i64,
}

#[derive(Clone, Default)]
pub struct Semaphore {
    pub value: u16,
    pub last_pid: Pid,
    adjustments: Vec<Adjustment>,
}

#[derive(Clone)]
struct Adjustment {
    owner: Weak<SemUndo>,
    pid: Pid,
    amount: i16,
    _charge: Arc<Charge>,
}

/// `struct sembuf`
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Operation {
    number: u16,
    change: i16,
    flags: u16,
}

/// `struct semid64_ds`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SemidDs {
    pub perm: IpcPerm,
    pub used_at: [i64; 2],
    pub changed_at: [i64; 2],
    pub len: u64,
    unused: [u64; 2],
}

/// Copies of the groups that a call uses, by index.
type Groups = BTreeMap<usize, Group>;

impl Kind for Set {
    type Setting = ();
    type Status = SemidDs;

    const MAX_COUNT: Limit = Limit::Semmni;
    const MAX_SIZE: Option<Limit> = Some(Limit::Semmns);
    const NEXT_ID: Limit = Limit::SemNextId;

    fn size(&self) -> u64 {
        self.sleepers.len() as u64
    }

    fn ids(namespace: &IpcNamespace) -> &Arc<Ids<Self>> {
        &namespace.semaphore_sets
    }

    fn status(caller: &Caller, object: &Object<Self>, perm: &Perm<Self>) -> SemidDs {
        let set_at = object.body.groups.iter().map(|group| group.peek(caller.tx(), |group| group.set_at));
        SemidDs {
            perm: object.describe(caller, perm),
            used_at: [object.uses(caller).seconds[0], 0],
            changed_at: [set_at.fold(perm.changed_at, i64::max), 0],
            len: object.count() as u64,
            unused: [0; 2],
        }
    }

    fn set(_: &Caller, (): &mut (), new: &SemidDs) -> Result<IpcPerm> {
        Ok(new.perm)
    }
}

impl Semaphore {
    /// Carries out the adjustments of those who have exited.
    fn settle(&mut self) -> &mut Self {
        for Adjustment { pid, amount, .. } in
            self.adjustments.extract_if(.., |it| it.owner.strong_count() == 0)
        {
            (self.value, self.last_pid) = (self.value.saturating_add_signed(amount).min(MAX_VALUE), pid);
        }
        self
    }

    /// `EAGAIN` if it has to wait. `undo` is what a new adjustment starts as.
    fn operate(&mut self, change: i16, undo: Option<&Adjustment>) -> Result<()> {
        let value = self.value.checked_add_signed(change).filter(|&value| change != 0 || value == 0);
        self.value =
            Some(value.ok_or(Errno::EAGAIN)?).filter(|&value| value <= MAX_VALUE).ok_or(Errno::ERANGE)?;
        let Some(undo) = undo else { return Ok(()) };
        let own = self.adjustments.extract_if(.., |it| it.owner.ptr_eq(&undo.owner)).next();
        let own = own.unwrap_or_else(|| undo.clone());
        let amount = own.amount.checked_sub(change).ok_or(Errno::ERANGE)?;
        self.adjustments.extend((amount != 0).then_some(Adjustment { amount, ..own }));
        Ok(())
    }
}

impl Operation {
    fn may_wait(&self) -> bool {
        u32::from(self.flags) & IPC_NOWAIT == 0
    }

    fn has_undo(&self) -> bool {
        self.flags & SEM_UNDO != 0 && self.change != 0
    }
}

impl Set {
    /// Copies the groups of these semaphores, as `get` gives them.
    fn copy<E>(
        &self,
        numbers: impl Iterator<Item = usize>,
        mut get: impl FnMut(&Var<Group, Arc<WaitQueue>>) -> core::result::Result<Group, E>,
    ) -> core::result::Result<Groups, E> {
        let mut groups = Groups::new();
        for index in numbers.map(|number| number / self.group_len) {
            if let Entry::Vacant(entry) = groups.entry(index) {
                entry.insert(get(&self.groups[index])?);
                cond_resched();
            }
        }
        Ok(groups)
    }

    fn semaphore<'a>(&self, groups: &'a mut Groups, number: usize) -> &'a mut Semaphore {
        let group = groups.get_mut(&(number / self.group_len)).expect("its group was copied");
        group.semaphores[number % self.group_len].settle()
    }

    /// Pays for the copies that a call makes of the groups of `count` semaphores.
    fn charge_for_copies(&self, caller: &Caller, count: usize) -> Result<Option<Charge>> {
        let semaphores = (count * self.group_len).min(self.sleepers.len());
        caller.charge_for_call(2 * semaphores * size_of::<Semaphore>())
    }

    /// Changes the groups of these semaphores at one instant, or not at all.
    fn update(
        &self,
        caller: &Caller,
        numbers: impl Iterator<Item = usize> + Clone,
        change: impl Fn(&mut Groups) -> Result<()>,
    ) -> Result<()> {
        system::domain().run(caller.actor(), |call| {
            let mut groups = self.copy(numbers.clone(), |group| group.get_for_update(call))?;
            change(&mut groups)?;
            let sealed = call.seal()?;
            groups.into_iter().for_each(|(index, group)| self.groups[index].set(&sealed, group));
            Ok(())
        })?;
        // A new shadow tells no observer.
        if caller.tx().is_some() {
            self.groups[0].observer().wake_all();
        }
        Ok(())
    }
}

/// `semget`
pub fn get(caller: &Caller, key: u32, len: i32, flags: u32) -> Result<u32> {
    let len = u64::try_from(len).ok().filter(|&len| len <= Limit::Semmsl.get(caller).min(MAX_SEMAPHORES));
    let len = len.ok_or(Errno::EINVAL)? as usize;
    let make = |events: &Arc<WaitQueue>| {
        if len == 0 {
            return Err(Errno::EINVAL);
        }
        let group_len = len.div_ceil(MAX_GROUPS);
        let empty = Group { semaphores: vec![Semaphore::default(); group_len], set_at: 0 };
        let new_group = |_| Var::observed("a semaphore", caller.tx_id(), empty.clone(), events.clone());
        let groups = (0..len.div_ceil(group_len)).map(new_group).collect();
        let sleepers = (0..len).map(|_| Default::default()).collect();
        Ok(New { body: Set { groups, group_len, sleepers }, setting: () })
    };
    // Each semaphore can have one shadow.
    let bytes =
        len.min(MAX_GROUPS) * GROUP_BYTES + len * (2 * size_of::<Semaphore>() + size_of::<[u32; 2]>());
    ids::get(caller, (key, flags), bytes, |found: &Set| len <= found.sleepers.len(), make).map(|set| set.id())
}

impl Object<Set> {
    pub fn count(&self) -> usize {
        self.body.sleepers.len()
    }

    fn require_now(&self, caller: &Caller, wanted: Rights) -> Result<()> {
        self.require(caller, &self.peek(caller).map_err(|_| Errno::EIDRM)?, wanted)
    }

    /// `semtimedop`
    pub fn operate(
        self: &Arc<Self>,
        caller: &Caller,
        operations: &[Operation],
        deadline: Option<u64>,
    ) -> Result<()> {
        let (set, numbers) = (&self.body, operations.iter().map(|it| usize::from(it.number)));
        if numbers.clone().any(|number| number >= self.count()) {
            return Err(Errno::EFBIG);
        }
        let wanted = if operations.iter().any(|it| it.change != 0) { Rights::WRITE } else { Rights::READ };
        let (_charge, undos) =
            (set.charge_for_copies(caller, operations.len())?, self.undos(caller, operations)?);
        // It gives the operation that stopped it.
        let apply = |groups: &mut Groups| {
            operations.iter().enumerate().try_for_each(|(index, operation)| {
                let semaphore = set.semaphore(groups, operation.number.into());
                semaphore.last_pid = caller.process.pid;
                semaphore.operate(operation.change, undos.get(&index)).map_err(|errno| (errno, operation))
            })
        };
        let blocker = || {
            let Ok(mut groups) =
                set.copy(numbers.clone(), |group| Ok::<_, Infallible>(group.glance(caller.tx())));
            apply(&mut groups)
                .err()
                .filter(|(errno, _)| *errno == Errno::EAGAIN)
                .map(|(_, operation)| *operation)
        };
        loop {
            self.require_now(caller, wanted)?;
            match blocker() {
                Some(first) if first.may_wait() => {
                    let sleepers = &set.sleepers[usize::from(first.number)][usize::from(first.change == 0)];
                    let is_same = |now: Operation| (now.number, now.change) == (first.number, first.change);
                    let has_changed =
                        || (self.peek(caller).is_err() || !blocker().is_some_and(is_same)).then_some(());
                    sleepers.fetch_add(1, Relaxed);
                    let outcome = caller.wait(&self.events, deadline, has_changed);
                    sleepers.fetch_sub(1, Relaxed);
                    outcome
                        .map_err(|why| if why == Woken::TimedOut { Errno::EAGAIN } else { ERESTARTNOHAND })?;
                }
                // A transaction must go on seeing what made it fail.
                Some(_) => {
                    system::domain()
                        .run(caller.actor(), |call| set.copy(numbers.clone(), |group| group.get(call)))?;
                    if blocker().is_some_and(|first| !first.may_wait()) {
                        return Err(Errno::EAGAIN);
                    }
                }
                None => match set
                    .update(caller, numbers.clone(), |groups| apply(groups).map_err(|(errno, _)| errno))
                {
                    Err(Errno::EAGAIN) => {}
                    outcome => return outcome.inspect(|()| self.note_use(caller, Direction::In)),
                },
            }
        }
    }

    /// An empty adjustment for each operation that may need one, by its index.
    fn undos(&self, caller: &Caller, operations: &[Operation]) -> Result<BTreeMap<usize, Adjustment>> {
        let new = |(index, _)| {
            let (owner, charge) =
                (caller.sem_undo.get_or_init(Arc::default), caller.charge(ADJUSTMENT_BYTES, Errno::ENOMEM)?);
            owner.wake_at_exit(&self.events);
            Ok((
                index,
                Adjustment {
                    owner: Arc::downgrade(owner),
                    pid: caller.process.pid,
                    amount: 0,
                    _charge: charge.into(),
                },
            ))
        };
        operations.iter().enumerate().filter(|(_, operation)| operation.has_undo()).map(new).collect()
    }

    /// One semaphore's range.
    pub fn only(&self, number: i32) -> Result<Range<usize>> {
        usize::try_from(number).ok().filter(|&it| it < self.count()).map(|it| it..it + 1).ok_or(Errno::EINVAL)
    }

    /// What `field` gives of each of these, at one instant.
    pub fn read<T>(
        &self,
        caller: &Caller,
        numbers: Range<usize>,
        field: fn(&Semaphore) -> T,
    ) -> Result<Vec<T>> {
        self.require_now(caller, Rights::READ)?;
        let (set, _charge) = (&self.body, self.body.charge_for_copies(caller, numbers.len())?);
        let mut groups = system::domain()
            .run(caller.actor(), |call| set.copy(numbers.clone(), |group| group.get(call)))?;
        Ok(numbers.map(|number| field(set.semaphore(&mut groups, number))).collect())
    }

    /// How many wait for it to rise, or to be zero.
    pub fn sleepers(&self, caller: &Caller, number: i32, for_zero: bool) -> Result<u32> {
        self.require_now(caller, Rights::READ)?;
        Ok(self.body.sleepers[self.only(number)?.start][usize::from(for_zero)].load(Relaxed))
    }

    /// Sets these to what `values` gives once the caller is known to have the right, and drops their adjustments.
    pub fn write(
        &self,
        caller: &Caller,
        numbers: Range<usize>,
        values: impl FnOnce() -> Result<Vec<u16>>,
    ) -> Result<()> {
        self.require_now(caller, Rights::WRITE)?;
        let (set, _charge, values) =
            (&self.body, self.body.charge_for_copies(caller, numbers.len())?, values()?);
        if values.iter().any(|&value| value > MAX_VALUE) {
            return Err(Errno::ERANGE);
        }
        set.update(caller, numbers.clone(), |groups| {
            for (number, &value) in numbers.clone().zip(&values) {
                *set.semaphore(groups, number) =
                    Semaphore { value, last_pid: caller.process.pid, adjustments: Vec::new() };
            }
            groups.values_mut().for_each(|group| group.set_at = seconds_now());
            Ok(())
        })
    }
}
