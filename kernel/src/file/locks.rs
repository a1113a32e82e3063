//! Advisory locks: those of `flock`, and the ranges of `fcntl`, which belong to a process or an open file.
//!
//! They are how programs meet, so they take effect at once even in a transaction. An abort gives each
//! owner back the locks that it had, as far as nobody has taken them since.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, WaitQueue};
use escrow_vfs::Inode;

use super::{Attached, FdTable, OpenFile};
use crate::Result;
use crate::mm::quota::Charge;
use crate::process::signal::RESTART_IF_ASKED;
use crate::process::{Awaits, Caller, Pid, table};
use crate::tx::Transaction;

const MAX_LOCKS_PER_FILE: usize = 4096;
/// What a request may add: a lock, and the upper part of one that it splits, in a list that is partly empty.
const REQUEST_BYTES: usize = 8 * size_of::<Lock>();
/// A longer chain of waiters is not searched for a deadlock. Linux stops at the same length.
const MAX_CHAIN: usize = 10;

/// The address of a table of descriptors or of an open file, which releases its locks before it is freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner(usize);

impl Owner {
    pub fn of_table(table: &FdTable) -> Self {
        Self(core::ptr::from_ref(table).addr())
    }

    pub fn of_file(file: &OpenFile) -> Self {
        Self(core::ptr::from_ref(file).addr())
    }
}

/// Only the two of `fcntl` conflict with each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Flock,
    Process,
    OpenFile,
}

#[derive(Clone)]
pub struct Lock {
    pub style: Style,
    pub bytes: Range<u64>,
    pub is_exclusive: bool,
    pub pid: Pid,
    owner: Owner,
    charge: Option<Arc<Charge>>,
}

#[derive(Default)]
pub struct Locks {
    state: SpinLock<State>,
    released: WaitQueue,
}

#[derive(Default)]
struct State {
    held: Vec<Lock>,
    /// What an owner held before a transaction first changed that.
    before: Vec<(u64, Owner, Vec<Lock>)>,
}

impl Lock {
    pub fn new(
        caller: &Caller,
        file: &OpenFile,
        style: Style,
        bytes: Range<u64>,
        is_exclusive: bool,
    ) -> Self {
        let owner =
            if style == Style::Process { Owner::of_table(&caller.files) } else { Owner::of_file(file) };
        Self { style, bytes, is_exclusive, pid: caller.process.pid, owner, charge: None }
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let overlaps = self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end;
        let can_meet =
            (self.style == Style::Flock) == (other.style == Style::Flock) && self.owner != other.owner;
        can_meet && overlaps && (self.is_exclusive || other.is_exclusive)
    }

    fn is_split_by(&self, other: &Self) -> bool {
        self.is_akin_to(other) && self.bytes.start < other.bytes.start && other.bytes.end < self.bytes.end
    }

    fn is_akin_to(&self, other: &Self) -> bool {
        (self.owner, self.style) == (other.owner, other.style)
    }
}

impl State {
    fn blocker(&self, wanted: &Lock) -> Option<&Lock> {
        self.held.iter().find(|held| held.conflicts_with(wanted))
    }

    fn unlock(&mut self, gone: &Lock) {
        for lock in self.held.extract_if(.., |held| held.is_akin_to(gone)).collect::<Vec<_>>() {
            let below = lock.bytes.start..lock.bytes.end.min(gone.bytes.start);
            let above = lock.bytes.start.max(gone.bytes.end)..lock.bytes.end;
            let charge = if lock.is_split_by(gone) { &gone.charge } else { &lock.charge };
            self.held.extend(
                [(below, &lock.charge), (above, charge)]
                    .into_iter()
                    .filter(|(bytes, _)| !bytes.is_empty())
                    .map(|(bytes, charge)| Lock { bytes, charge: charge.clone(), ..lock.clone() }),
            );
        }
    }

    /// Only locks are paid for, so a list that was once long must not keep its room.
    fn trim(&mut self) {
        if self.held.capacity() > 4 * self.held.len().max(1) {
            self.held.shrink_to(2 * self.held.len());
        }
    }

    fn lock(&mut self, mut new: Lock) {
        self.unlock(&new);
        let (start, end) = (new.bytes.start, new.bytes.end);
        let joins = |held: &mut Lock| {
            held.is_akin_to(&new)
                && held.is_exclusive == new.is_exclusive
                && (held.bytes.end == start || held.bytes.start == end)
        };
        new.bytes = self
            .held
            .extract_if(.., joins)
            .fold(start..end, |all, held| all.start.min(held.bytes.start)..all.end.max(held.bytes.end));
        self.held.push(new);
    }

    fn is_saved(&self, transaction: u64, owner: Owner) -> bool {
        self.before.iter().any(|before| (before.0, before.1) == (transaction, owner))
    }

    fn prepare_undo(
        &mut self,
        attached: &Arc<Attached>,
        transaction: Option<&Arc<Transaction>>,
        owner: Owner,
    ) {
        let Some(transaction) = transaction.filter(|own| !self.is_saved(own.id(), owner)) else { return };
        let (attached, id) = (attached.clone(), transaction.id());
        self.before.push((id, owner, self.held.iter().filter(|held| held.owner == owner).cloned().collect()));
        transaction.at_end_regardless(move |committed| attached.locks.settle(id, owner, committed));
    }
}

impl Locks {
    fn settle(&self, transaction: u64, owner: Owner, committed: bool) {
        let mut state = self.state.lock();
        let saved = state.before.extract_if(.., |before| (before.0, before.1) == (transaction, owner)).next();
        if let Some((.., locks)) = saved.filter(|_| !committed) {
            state.held.retain(|held| held.owner != owner);
            for lock in locks {
                if state.blocker(&lock).is_none() {
                    state.held.push(lock);
                }
            }
        }
        state.trim();
        drop(state);
        self.released.wake_all();
    }
}

/// Drops all that `owner` holds on `inode`. With no transaction to undo that, it is for good.
#[inline]
pub fn release(undone_by: Option<&Arc<Transaction>>, inode: &Inode, owner: Owner) {
    let Some(attached) = inode.existing_attachment::<Attached>() else { return };
    let mut state = attached.locks.state.lock();
    if undone_by.is_none() {
        state.before.retain(|before| before.1 != owner);
    }
    if state.held.iter().any(|held| held.owner == owner) {
        state.prepare_undo(&attached, undone_by, owner);
        state.held.retain(|held| held.owner != owner);
        state.trim();
        drop(state);
        attached.locks.released.wake_all();
    }
}

impl OpenFile {
    pub fn blocker_of(&self, wanted: &Lock) -> Option<Lock> {
        self.handle.existing_attachment::<Attached>()?.locks.state.lock().blocker(wanted).cloned()
    }

    /// `change` gets the request with its charge. One that only takes locks away needs none.
    fn change_locks(
        &self,
        caller: &Caller,
        lock: &Lock,
        adds: bool,
        change: impl FnOnce(&mut State, Lock),
    ) -> Result<()> {
        let charge = caller.charge(REQUEST_BYTES, Errno::ENOLCK).ok().map(Arc::new);
        let attached = self.handle.attachment::<Attached>();
        let born_in = if lock.style == Style::Process { caller.files.born_in } else { self.born_in };
        let mut state = attached.locks.state.lock();
        let grows = |held: &[Lock]| match adds {
            true => {
                charge.is_none() || !held.iter().any(|held| held.is_akin_to(lock) && held.bytes == lock.bytes)
            }
            false => held.iter().any(|held| held.is_split_by(lock)),
        };
        if (charge.is_none() || state.held.len() >= MAX_LOCKS_PER_FILE) && grows(&state.held) {
            return Err(Errno::ENOLCK);
        }
        let undone_by = caller.transaction_to_undo(born_in);
        if let Some(own) = undone_by.filter(|own| !state.is_saved(own.id(), lock.owner)) {
            // The hook stays after the file is closed.
            own.vfs_tx.transaction.charge(REQUEST_BYTES).map_err(|_| Errno::ENOLCK)?;
        }
        state.prepare_undo(&attached, undone_by, lock.owner);
        change(&mut state, Lock { charge, ..lock.clone() });
        state.trim();
        drop(state);
        attached.locks.released.wake_all();
        Ok(())
    }

    pub fn unlock(&self, caller: &Caller, gone: &Lock) -> Result<()> {
        self.change_locks(caller, gone, false, |state, gone| state.unlock(&gone))
    }

    /// `EAGAIN` if it would have to wait and may not.
    pub fn lock(&self, caller: &Caller, wanted: &Lock, may_wait: bool) -> Result<()> {
        let locks = &self.handle.attachment::<Attached>().locks;
        loop {
            let mut holder = None;
            self.change_locks(caller, wanted, true, |state, new| match state.blocker(wanted) {
                Some(blocker) => holder = Some(blocker.pid),
                None => state.lock(new),
            })?;
            let Some(holder) = holder else { return Ok(()) };
            if !may_wait {
                return Err(Errno::EAGAIN);
            } else if wanted.style == Style::Flock {
                // Or two that both raise a shared lock would wait for each other.
                self.unlock(caller, wanted)?;
            }
            let _awaiting = caller.awaiting(Awaits::Lock(holder));
            if wanted.style == Style::Process && waits_for(holder, caller.process.pid) {
                return Err(Errno::EDEADLK);
            }
            let has_gone = || {
                locks.state.lock().blocker(wanted).is_none_or(|blocker| blocker.pid != holder).then_some(())
            };
            caller.wait(&locks.released, None, has_gone).map_err(|_| RESTART_IF_ASKED)?;
        }
    }
}

/// Whether `first` waits for a lock of `last`, directly or not.
fn waits_for(first: Pid, last: Pid) -> bool {
    let holder_awaited_by = |&pid: &Pid| {
        table::process(pid)?.threads().iter().find_map(|thread| match *thread.awaits.lock() {
            Awaits::Lock(holder) => Some(holder),
            _ => None,
        })
    };
    first != last
        && core::iter::successors(Some(first), holder_awaited_by).take(MAX_CHAIN).any(|pid| pid == last)
}
