//! The table of descriptors.
//!
//! A transaction changes it in place, and keeps what each slot held before its first change. Until the
//! transaction ends, threads outside it are not given those numbers.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{SpinGuard, SpinLock, cond_resched};

use super::{OpenFile, OpenFlags, locks};
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::{Caller, Resource};

pub type Fd = i32;

/// What an open file and the inode that it keeps in memory are taken to cost.
const OPEN_FILE_BYTES: usize = 1536;
/// A table of this many slots counts as part of a thread. A larger one is charged.
const FREE_SLOTS: usize = 256;
/// A slot, and its part of the list that a call may make of them all.
const SLOT_BYTES: usize = 32;

/// Every call on a descriptor takes its lock, so it shares no cache line.
#[repr(align(64))]
pub struct FdTable {
    pub(super) born_in: u64,
    slots: SpinLock<Slots>,
}

#[derive(Default)]
struct Slots {
    open: Vec<Option<Descriptor>>,
    /// No slot below this is free.
    search_from: usize,
    before: BTreeMap<usize, Before>,
    /// The transactions that will settle their part of `before`.
    hooked: Vec<u64>,
    charge: Option<Charge>,
}

struct Before {
    transaction: u64,
    held: Option<(Arc<OpenFile>, bool)>,
}

pub struct Descriptor {
    pub file: Arc<OpenFile>,
    close_on_exec: bool,
}

/// What a change took out of a slot. It is dropped with no lock held, since a file may close with it.
type Displaced = (Option<Descriptor>, Option<Before>);

impl Descriptor {
    pub fn new(file: Arc<OpenFile>, close_on_exec: bool) -> Self {
        if file.descriptors.fetch_add(1, SeqCst) == 0 && file.kept_by.swap(0, SeqCst) != 0 {
            file.stream.iter().for_each(|stream| stream.set_closed_in(0));
        }
        Self { file, close_on_exec }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.file.descriptors.fetch_sub(1, SeqCst) == 1
            && let (transaction @ 1.., Some(stream)) = (self.file.kept_by.load(SeqCst), &self.file.stream)
        {
            stream.set_closed_in(transaction);
        }
    }
}

impl Slots {
    #[inline]
    fn get(&self, fd: Fd) -> Result<&Descriptor> {
        self.open.get(fd as usize).and_then(Option::as_ref).ok_or(Errno::EBADF)
    }

    fn is_paid_for(&self, index: usize) -> bool {
        index < self.charge.as_ref().map_or(FREE_SLOTS, |charge| charge.bytes() / SLOT_BYTES)
    }

    fn lowest_free(&mut self, caller: &Caller, lowest: usize) -> Result<usize> {
        let is_open =
            |open: &[Option<Descriptor>], index: usize| open.get(index).is_some_and(Option::is_some);
        while is_open(&self.open, self.search_from) {
            self.search_from += 1;
        }
        let is_reserved =
            |index| self.before.get(&index).is_some_and(|held| held.transaction != caller.transaction_id());
        let limit = caller.process.limits.current(Resource::DESCRIPTORS) as usize;
        (lowest.max(self.search_from)..limit)
            .find(|&index| !is_open(&self.open, index) && !is_reserved(index))
            .ok_or(Errno::EMFILE)
    }

    /// Up to the last that is open.
    fn in_use(&self) -> &[Option<Descriptor>] {
        &self.open[..self.open.iter().rposition(Option::is_some).map_or(0, |last| last + 1)]
    }

    fn store(&mut self, index: usize, new: Option<Descriptor>) -> Option<Descriptor> {
        if index >= self.open.len() {
            self.open.reserve_exact((index + 1).next_power_of_two() - self.open.len());
            self.open.resize_with(index + 1, || None);
        }
        if new.is_none() {
            self.search_from = self.search_from.min(index);
        }
        core::mem::replace(&mut self.open[index], new)
    }

    fn change(&mut self, caller: &Caller, index: usize, new: Option<Descriptor>) -> Displaced {
        let old = self.store(index, new);
        let Some(transaction) = caller.transaction_to_undo(caller.files.born_in) else {
            // What a thread outside the transaction does to the slot stands, however that ends.
            return (old, self.before.remove(&index));
        };
        let id = transaction.id();
        if self.before.get(&index).is_some_and(|before| before.transaction == id) {
            return (old, None);
        }
        if !self.hooked.contains(&id) {
            self.hooked.push(id);
            let table = Arc::downgrade(&caller.files);
            transaction.at_end_regardless(move |committed| {
                drop(table.upgrade().inspect(|table| table.settle(id, committed)))
            });
        }
        let held = old.as_ref().map(|old| (old.file.clone(), old.close_on_exec));
        held.iter().for_each(|(file, _)| file.kept_by.store(id, SeqCst));
        (old, self.before.insert(index, Before { transaction: id, held }))
    }
}

impl FdTable {
    pub fn empty() -> Arc<Self> {
        Arc::new(Self { born_in: 0, slots: SpinLock::default() })
    }

    /// `charge` is from [`Caller::charge_for_descriptors`].
    pub fn copy(&self, born_in: u64, charge: Option<Charge>) -> Arc<Self> {
        let copy = |old: &Descriptor| Descriptor::new(old.file.clone(), old.close_on_exec);
        let open = self.slots.lock().in_use().iter().map(|slot| slot.as_ref().map(copy)).collect();
        Arc::new(Self { born_in, slots: SpinLock::new(Slots { open, charge, ..Slots::default() }) })
    }

    #[inline]
    pub fn get(&self, fd: Fd) -> Result<Arc<OpenFile>> {
        Ok(self.slots.lock().get(fd)?.file.clone())
    }

    pub fn closes_on_exec(&self, fd: Fd) -> Result<bool> {
        Ok(self.slots.lock().get(fd)?.close_on_exec)
    }

    pub fn list(&self) -> Vec<(Fd, Arc<OpenFile>)> {
        let slots = self.slots.lock();
        (0..).zip(&slots.open).filter_map(|(fd, slot)| Some((fd, slot.as_ref()?.file.clone()))).collect()
    }

    fn select(&self, wanted: impl Fn(Fd, &Descriptor) -> bool) -> Vec<Fd> {
        let slots = self.slots.lock();
        (0..)
            .zip(&slots.open)
            .filter(|(fd, slot)| slot.as_ref().is_some_and(|slot| wanted(*fd, slot)))
            .map(|(fd, _)| fd)
            .collect()
    }

    pub fn open_within(&self, range: RangeInclusive<u32>) -> Vec<Fd> {
        self.select(|fd, _| range.contains(&(fd as u32)))
    }

    fn settle(&self, transaction: u64, committed: bool) {
        let mut slots = self.slots.lock();
        slots.hooked.retain(|&id| id != transaction);
        let changed: Vec<_> =
            slots.before.extract_if(.., |_, before| before.transaction == transaction).collect();
        let restore = |(index, before): &(usize, Before)| {
            slots.store(
                *index,
                before.held.clone().map(|(file, close_on_exec)| Descriptor::new(file, close_on_exec)),
            )
        };
        let undone: Vec<_> = changed.iter().filter(|_| !committed).map(restore).collect();
        drop(slots);
        drop((undone, changed));
    }
}

impl Drop for FdTable {
    fn drop(&mut self) {
        let owner = locks::Owner::of_table(self);
        for descriptor in self.slots.get_mut().open.drain(..).flatten() {
            locks::release(None, &descriptor.file.handle, owner);
            cond_resched();
        }
    }
}

impl Caller {
    /// `EBADF` also for a descriptor that only names its file.
    #[inline]
    pub fn file(&self, fd: Fd) -> Result<Arc<OpenFile>> {
        let file = self.files.get(fd)?;
        if file.is_path() { Err(Errno::EBADF) } else { Ok(file) }
    }

    pub(super) fn charge_for_open_file(&self) -> Result<Charge> {
        self.charge(OPEN_FILE_BYTES, Errno::ENFILE)
    }

    fn charge_for_slots(&self, count: usize) -> Result<Option<Charge>> {
        (count > FREE_SLOTS)
            .then(|| self.charge(count.next_power_of_two() * SLOT_BYTES, Errno::ENOMEM))
            .transpose()
    }

    /// Pays for a copy of the caller's table.
    pub fn charge_for_descriptors(&self) -> Result<Option<Charge>> {
        let count = self.files.slots.lock().in_use().len();
        self.charge_for_slots(count)
    }

    /// Locks the table once it is paid for as far as the slot that `choose` gives.
    #[inline]
    fn lock_slot(
        &self,
        choose: impl Fn(&mut Slots) -> Result<usize>,
    ) -> Result<(SpinGuard<'_, Slots>, usize)> {
        let mut slots = self.files.slots.lock();
        loop {
            let index = choose(&mut slots)?;
            if slots.is_paid_for(index) {
                return Ok((slots, index));
            }
            drop(slots);
            let charge = self.charge_for_slots(index + 1)?;
            slots = self.files.slots.lock();
            if !slots.is_paid_for(index) {
                slots.charge = charge;
            }
        }
    }

    /// For a call that must not take effect if its descriptor cannot be had.
    pub fn require_free_descriptor(&self) -> Result<()> {
        self.lock_slot(|slots| slots.lowest_free(self, 0)).map(drop)
    }

    pub fn add_descriptor(&self, file: OpenFile, flags: OpenFlags) -> Result<Fd> {
        let file = if file.is_paid_for { file } else { file.paid_with(self.charge_for_open_file()?) };
        self.add_descriptor_from(0, file.into(), flags.contains(OpenFlags::CLOSE_ON_EXEC))
    }

    pub fn add_descriptor_from(&self, lowest: usize, file: Arc<OpenFile>, close_on_exec: bool) -> Result<Fd> {
        let (mut slots, index) = self.lock_slot(|slots| slots.lowest_free(self, lowest))?;
        let displaced = slots.change(self, index, Some(Descriptor::new(file.clone(), close_on_exec)));
        drop(slots);
        drop(displaced);
        Ok(index as Fd)
    }

    /// Makes `fd` lead to `file`, closing what it led to.
    pub fn set_descriptor(&self, fd: Fd, file: Arc<OpenFile>, close_on_exec: bool) -> Result<()> {
        if fd as u64 >= self.process.limits.current(Resource::DESCRIPTORS) {
            return Err(Errno::EBADF);
        }
        // The table never shrinks, so the slot stays paid for.
        self.lock_slot(|_| Ok(fd as usize)).map(drop)?;
        let new = Descriptor::new(file, close_on_exec);
        let displaced = self.files.slots.lock().change(self, fd as usize, Some(new));
        self.finish_closing(displaced);
        Ok(())
    }

    pub fn set_close_on_exec(&self, fd: Fd, close_on_exec: bool) -> Result<()> {
        let mut slots = self.files.slots.lock();
        let new = Descriptor::new(slots.get(fd)?.file.clone(), close_on_exec);
        let displaced = slots.change(self, fd as usize, Some(new));
        drop(slots);
        drop(displaced);
        Ok(())
    }

    pub fn close(&self, fd: Fd) -> Result<()> {
        let mut slots = self.files.slots.lock();
        slots.get(fd)?;
        let displaced = slots.change(self, fd as usize, None);
        drop(slots);
        self.finish_closing(displaced);
        Ok(())
    }

    pub fn close_for_exec(&self) {
        for fd in self.files.select(|_, descriptor| descriptor.close_on_exec) {
            // Nobody else has this table, so it is still open.
            let _ = self.close(fd);
            cond_resched();
        }
    }

    fn finish_closing(&self, (closed, _): Displaced) {
        if let Some(closed) = closed {
            let undone_by = self.transaction_to_undo(self.files.born_in);
            locks::release(undone_by, &closed.file.handle, locks::Owner::of_table(&self.files));
        }
    }
}
