//! The table of descriptors, which is versioned slot by slot.
//!
//! A transaction's opens and closes show only to its members. Nobody is given a number that another's
//! transaction has used, so threads conflict only when they close or replace the same descriptor.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, cond_resched};
use escrow_txn::{Entries, MapView, Observer, Transaction, TxId, VarMap};

use super::descriptor::{Descriptor, PendingClose};
use super::{OpenFile, OpenFlags, locks};
use crate::mm::quota::Charge;
use crate::process::signal::Signal;
use crate::process::{Caller, ExitStatus, Resource};
use crate::{Result, system};

pub type Fd = i32;

/// A table of this many slots counts as part of a thread. A larger one is charged.
const FREE_SLOTS: usize = 256;
/// A slot, and its part of the list that a call may make of them all.
const SLOT_BYTES: usize = 32;

pub struct FdTable {
    slots: VarMap<Slots, NextFd>,
    charge: SpinLock<Option<Charge>>,
}

#[derive(Default)]
struct Slots(Vec<Option<Descriptor>>);

/// Nobody can be given a slot below this. The alignment keeps the table's lock off others' cache lines.
#[derive(Default)]
#[repr(align(64))]
struct NextFd(AtomicUsize);

type View<'a> = MapView<'a, Slots>;

impl Entries for Slots {
    type Key = usize;
    type Value = Descriptor;

    #[inline]
    fn get(&self, index: usize) -> Option<&Descriptor> {
        self.0.get(index)?.as_ref()
    }

    #[inline]
    fn replace(&mut self, index: usize, new: Option<Descriptor>) -> Option<Descriptor> {
        if index >= self.0.len() {
            self.0.reserve_exact((index + 1).next_power_of_two() - self.0.len());
            self.0.resize_with(index + 1, || None);
        }
        core::mem::replace(&mut self.0[index], new)
    }

    fn iter(&self) -> impl Iterator<Item = (usize, &Descriptor)> {
        self.0.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref()?)))
    }
}

impl Observer<VarMap<Slots, Self>> for NextFd {
    fn changed(&self, _: &VarMap<Slots, Self>) {
        self.0.store(0, Relaxed);
    }
}

#[inline]
fn slot<'a>(view: &View<'a>, fd: Fd) -> Result<&'a Descriptor> {
    view.get(fd as usize).ok_or(Errno::EBADF)
}

/// The number of slots up to the last that is open.
fn len(view: &View<'_>) -> usize {
    match view.is_unmarked() {
        true => view.committed().0.iter().rposition(Option::is_some),
        false => view.iter().map(|(index, _)| index).max(),
    }
    .map_or(0, |last| last + 1)
}

impl FdTable {
    fn new(creator: Option<TxId>, slots: Slots, charge: Option<Charge>) -> Arc<Self> {
        let slots = VarMap::new("file descriptors", creator, slots, NextFd::default());
        Arc::new(Self { slots, charge: SpinLock::new(charge) })
    }

    pub fn empty() -> Arc<Self> {
        Self::new(None, Slots::default(), None)
    }

    /// As `transaction` sees it, for that to own. `charge` is from [`charge_for_copy`].
    pub fn copy(&self, transaction: Option<&Transaction>, charge: Option<Charge>) -> Arc<Self> {
        let slots =
            self.slots.peek(transaction, |view| (0..len(view)).map(|fd| view.get(fd).cloned()).collect());
        Self::new(transaction.map(|own| own.id), Slots(slots), charge)
    }

    #[inline(always)]
    pub fn get<'t>(
        &self,
        transaction: impl FnOnce() -> Option<&'t Transaction>,
        fd: Fd,
    ) -> Result<Arc<OpenFile>> {
        self.slots.peek_at(transaction, fd as usize, |slot| slot.file.clone()).ok_or(Errno::EBADF)
    }

    pub fn closes_on_exec(&self, transaction: Option<&Transaction>, fd: Fd) -> Result<bool> {
        self.slots.peek(transaction, |view| Ok(slot(view, fd)?.close_on_exec))
    }

    /// The files that it would hold if every transaction committed.
    pub fn latest_files(&self) -> Vec<Arc<OpenFile>> {
        self.slots.peek(None, |view| view.iter_latest().map(|(_, slot)| slot.file.clone()).collect())
    }

    fn select<T>(
        &self,
        transaction: Option<&Transaction>,
        pick: impl Fn(Fd, &Descriptor) -> Option<T>,
    ) -> Vec<T> {
        self.slots
            .peek(transaction, |view| view.iter().filter_map(|(fd, slot)| pick(fd as Fd, slot)).collect())
    }

    pub(super) fn has_writer(
        &self,
        transaction: Option<&Transaction>,
        is_wanted: impl Fn(&OpenFile) -> bool,
    ) -> bool {
        self.select(transaction, |_, slot| slot.file.writes().then(|| slot.file.clone()))
            .iter()
            .any(|file| is_wanted(file))
    }

    pub fn open_within(&self, transaction: Option<&Transaction>, range: RangeInclusive<u32>) -> Vec<Fd> {
        self.select(transaction, |fd, _| range.contains(&(fd as u32)).then_some(fd))
    }

    /// Whether the table would outlive an abort of `transaction`.
    pub(super) fn is_older_than(&self, transaction: &Transaction) -> bool {
        self.slots.shadowed_in(Some(transaction)).is_some()
    }

    #[inline]
    fn is_paid_for(&self, index: usize) -> bool {
        index < FREE_SLOTS
            || self.charge.lock().as_ref().is_some_and(|charge| index < charge.bytes() / SLOT_BYTES)
    }

    #[inline]
    fn lowest_free(&self, view: &View<'_>, lowest: usize, limit: usize) -> Result<usize> {
        let next_fd = &self.slots.observer().0;
        let mut next = next_fd.load(Relaxed);
        while view.get_latest(next).is_some() {
            next += 1;
        }
        next_fd.store(next, Relaxed);
        (lowest.max(next)..limit)
            .find(|&index| view.get(index).is_none() && !view.is_claimed_by_other(index))
            .ok_or(Errno::EMFILE)
    }
}

impl Drop for FdTable {
    fn drop(&mut self) {
        let (owner, (committed, shadowed)) = (locks::Owner::of_table(self), self.slots.take_all());
        for descriptor in committed.0.into_iter().flatten().chain(shadowed) {
            locks::release_for_good(&descriptor.file.handle, owner);
            cond_resched();
        }
    }
}

/// Changes the slot that `choose` names in the caller's table. Gives its number, and the file that it led to.
#[inline]
fn change(
    caller: &Caller,
    choose: impl Fn(&View<'_>) -> Result<usize>,
    make: impl FnOnce(Option<&Descriptor>) -> Option<Descriptor>,
) -> Result<(Fd, Option<Replaced>)> {
    let (slots, mut hidden) = (&caller.files.slots, None);
    let (index, removed) = slots.update(system::domain(), caller.actor(), choose, |view, index| {
        hidden = view.would_hide(index).map(|old| old.file.clone());
        let new = make(view.get(index));
        if new.is_none() && index < slots.observer().0.load(Relaxed) {
            slots.observer().0.store(index, Relaxed);
        }
        new
    })?;
    let Some((file, own)) = hidden.zip(caller.tx()) else {
        return Ok((index as Fd, removed.map(Replaced::Removed)));
    };
    own.pin(Box::new(PendingClose::new(file.clone(), own.id)));
    Ok((index as Fd, Some(Replaced::Hidden(file))))
}

enum Replaced {
    Removed(Descriptor),
    /// Those outside the caller's transaction still have it.
    Hidden(Arc<OpenFile>),
}

/// As POSIX has it, closing any descriptor of a file drops the process's record locks on that file.
#[inline]
fn finish_closing(caller: &Caller, replaced: Option<Replaced>) {
    if let Some(Replaced::Removed(Descriptor { file, .. }) | Replaced::Hidden(file)) = &replaced {
        if file.handle.sb.is_remote() && file.writes() && caller.tx().is_none() {
            // Close-to-open consistency. A failure shows in the next write or `fsync`.
            system::vfs().write_back(&file.handle.sb);
        }
        locks::release_at_close(caller, &file.handle);
    }
}

fn charge_for_slots(caller: &Caller, count: usize) -> Result<Option<Charge>> {
    (count > FREE_SLOTS)
        .then(|| caller.charge(count.next_power_of_two() * SLOT_BYTES, Errno::ENOMEM))
        .transpose()
}

/// Pays for a copy of the caller's table.
pub fn charge_for_copy(caller: &Caller) -> Result<Option<Charge>> {
    charge_for_slots(caller, caller.files.slots.peek(caller.tx(), len))
}

/// The table never shrinks, so the slot stays paid for.
#[inline]
fn pay_for(caller: &Caller, index: usize) -> Result<()> {
    if !caller.files.is_paid_for(index) {
        let new = charge_for_slots(caller, index + 1)?;
        let mut charge = caller.files.charge.lock();
        if charge.as_ref().map(Charge::bytes) < new.as_ref().map(Charge::bytes) {
            *charge = new;
        }
    }
    Ok(())
}

#[inline]
fn limit(caller: &Caller) -> usize {
    caller.limit(Resource::NOFILE) as usize
}

#[inline]
fn pay_for_lowest_free(caller: &Caller, lowest: usize) -> Result<()> {
    let (table, limit) = (&caller.files, limit(caller));
    pay_for(caller, table.slots.peek(caller.tx(), |view| table.lowest_free(view, lowest, limit))?)
}

/// For a call that must not take effect if its descriptor cannot be had.
pub fn require_free_fd(caller: &Caller) -> Result<()> {
    pay_for_lowest_free(caller, 0)
}

/// Gives a new file the lowest free descriptor. Of `flags` it heeds `O_CLOEXEC`.
#[inline]
pub fn install(caller: &Caller, file: OpenFile, flags: OpenFlags) -> Result<Fd> {
    let file = if file.is_paid_for { file } else { file.paid_with(OpenFile::charge(caller)?) };
    install_from(caller, 0, file.into(), flags.contains(OpenFlags::CLOSE_ON_EXEC))
}

pub fn install_from(caller: &Caller, lowest: usize, file: Arc<OpenFile>, close_on_exec: bool) -> Result<Fd> {
    let (table, limit) = (&caller.files, limit(caller));
    let choose = |view: &View<'_>| {
        let index = table.lowest_free(view, lowest, limit)?;
        if table.is_paid_for(index) { Ok(index) } else { Err(Errno::EAGAIN) }
    };
    loop {
        match change(caller, choose, |_| Some(Descriptor::new(file.clone(), close_on_exec))) {
            Err(Errno::EAGAIN) => pay_for_lowest_free(caller, lowest)?,
            outcome => return Ok(outcome?.0),
        }
    }
}

/// Makes `fd` lead to `file`, closing what it led to.
pub fn install_at(caller: &Caller, fd: Fd, file: Arc<OpenFile>, close_on_exec: bool) -> Result<()> {
    if fd as usize >= limit(caller) {
        return Err(Errno::EBADF);
    }
    pay_for(caller, fd as usize)?;
    let (_, replaced) =
        change(caller, |_| Ok(fd as usize), |_| Some(Descriptor::new(file.clone(), close_on_exec)))?;
    finish_closing(caller, replaced);
    Ok(())
}

pub fn set_close_on_exec(caller: &Caller, fd: Fd, close_on_exec: bool) -> Result<()> {
    let make = |old: Option<&Descriptor>| Some(Descriptor::new(old?.file.clone(), close_on_exec));
    change(caller, |view| slot(view, fd).map(|_| fd as usize), make).map(drop)
}

pub fn close(caller: &Caller, fd: Fd) -> Result<()> {
    let (_, replaced) = change(caller, |view| slot(view, fd).map(|_| fd as usize), |_| None)?;
    finish_closing(caller, replaced);
    Ok(())
}

/// The caller shares its table with nobody, and can no longer return to its old program.
pub fn close_for_exec(caller: &Caller) {
    for fd in caller.files.select(caller.tx(), |fd, descriptor| descriptor.close_on_exec.then_some(fd)) {
        if close(caller, fd) == Err(Errno::ENOMEM) {
            // The new program must not run with that descriptor.
            return caller.process.terminate(ExitStatus::killed(Signal::KILL));
        }
        cond_resched();
    }
}
