//! Advisory locks: those of `flock`, and the ranges of `fcntl`, which belong to a process or an open file.
//!
//! Each owner's locks on a file are versioned. Locks are how programs meet, so a request is checked against
//! the latest version of all others, committed or not. An abort therefore gives each owner back the locks
//! that it had, less any that another has taken since.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Actor, MapView, Observer, VarMap};
use escrow_vfs::Inode;

use super::{FdTable, OpenFile};
use crate::mm::quota::Charge;
use crate::process::signal::ERESTARTSYS;
use crate::process::{Awaits, Caller, Pid, table};
use crate::{Result, system};

const MAX_LOCKS_PER_FILE: usize = 4096;
/// What a request may add: a lock, and the upper part of one that it splits, in a list that is partly empty.
const REQUEST_BYTES: usize = 8 * size_of::<Lock>();
/// A longer chain of waiters is not searched for a deadlock. Linux stops at the same length.
const MAX_CHAIN: usize = 10;

/// The address of a table of descriptors or of an open file, which releases its locks before it is freed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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

/// All the locks on one inode.
struct Locks(VarMap<ByOwner, Released>);

type ByOwner = BTreeMap<Owner, Held>;

/// One owner's locks on one file.
#[derive(Clone, Default)]
struct Held(Vec<Lock>);

#[derive(Default)]
struct Released(WaitQueue);

impl<V> Observer<V> for Released {
    fn changed(&self, _: &V) {
        self.0.wake_all();
    }
}

impl Default for Locks {
    fn default() -> Self {
        Self(VarMap::new("file locks", None, ByOwner::new(), Released::default()))
    }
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

fn latest<'a>(view: &MapView<'a, ByOwner>) -> impl Iterator<Item = &'a Lock> + use<'a> {
    view.iter_latest().flat_map(|(_, held)| &held.0)
}

impl Held {
    fn unlock(&mut self, gone: &Lock) {
        for lock in self.0.extract_if(.., |held| held.is_akin_to(gone)).collect::<Vec<_>>() {
            let below = lock.bytes.start..lock.bytes.end.min(gone.bytes.start);
            let above = lock.bytes.start.max(gone.bytes.end)..lock.bytes.end;
            let charge = if lock.is_split_by(gone) { &gone.charge } else { &lock.charge };
            self.0.extend(
                [(below, &lock.charge), (above, charge)]
                    .into_iter()
                    .filter(|(bytes, _)| !bytes.is_empty())
                    .map(|(bytes, charge)| Lock { bytes, charge: charge.clone(), ..lock.clone() }),
            );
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
            .0
            .extract_if(.., joins)
            .fold(start..end, |all, held| all.start.min(held.bytes.start)..all.end.max(held.bytes.end));
        self.0.push(new);
    }

    /// Whether a request would make the list longer.
    fn grows_by(&self, request: &Lock, takes: bool) -> bool {
        match takes {
            true => !self.0.iter().any(|held| held.is_akin_to(request) && held.bytes == request.bytes),
            false => self.0.iter().any(|held| held.is_split_by(request)),
        }
    }
}

impl Locks {
    fn blocker(&self, wanted: &Lock) -> Option<Lock> {
        self.0.peek(None, |view| {
            latest(view)
                .filter(|held| held.conflicts_with(wanted))
                .min_by_key(|held| held.bytes.start)
                .cloned()
        })
    }

    /// Takes or drops a range. `EAGAIN` if another's lock is in the way.
    fn change(&self, actor: Actor<'_>, request: &Lock, takes: bool) -> Result<()> {
        let (owner, none, mut is_shadowed) = (request.owner, Held::default(), false);
        let check = |view: &MapView<'_, ByOwner>| {
            let grows = view.get(owner).unwrap_or(&none).grows_by(request, takes);
            if takes && latest(view).any(|held| held.conflicts_with(request)) {
                Err(Errno::EAGAIN)
            } else if request.charge.is_none() && (takes || grows)
                || grows && latest(view).count() >= MAX_LOCKS_PER_FILE
            {
                Err(Errno::ENOLCK)
            } else {
                Ok(owner)
            }
        };
        let changed = self.0.update(system::domain(), actor, check, |view, _| {
            let mut held = view.get(owner).cloned().unwrap_or_default();
            if takes {
                held.lock(request.clone())
            } else {
                held.unlock(request)
            }
            // Only locks are paid for, so a list keeps no spare capacity.
            held.0.shrink_to_fit();
            is_shadowed = !view.is_unmarked();
            Some(held).filter(|held| !held.0.is_empty())
        });
        changed.map_err(|errno| if errno == Errno::ENOMEM { Errno::ENOLCK } else { errno })?;
        if takes && is_shadowed {
            self.forget_overtaken(request);
        }
        self.0.observer().0.wake_all();
        Ok(())
    }

    /// What an open transaction has unlocked, and `taken` now covers, must not come back with an abort.
    fn forget_overtaken(&self, taken: &Lock) {
        let overtaken: Vec<_> = self.0.peek(None, |view| {
            let committed = view.committed().values().flat_map(|held| &held.0);
            committed.filter(|held| held.conflicts_with(taken)).map(|held| held.owner).collect()
        });
        for owner in overtaken {
            self.0.change_all_versions(owner, |version| {
                version.iter_mut().for_each(|held| held.0.retain(|lock| !lock.conflicts_with(taken)));
            });
        }
    }

    fn release_for_good(&self, owner: Owner) {
        let mut had_any = false;
        self.0.change_all_versions(owner, |version| had_any |= version.take().is_some());
        if had_any {
            self.0.observer().0.wake_all();
        }
    }
}

/// Drops all that `owner` holds on `inode`, in every version.
#[inline]
pub fn release_for_good(inode: &Inode, owner: Owner) {
    inode.existing_attachment::<Locks>().inspect(|locks| locks.release_for_good(owner));
}

/// Drops the record locks of the caller's process on `inode`.
#[inline]
pub(super) fn release_at_close(caller: &Caller, inode: &Inode) {
    let Some(locks) = inode.existing_attachment::<Locks>() else { return };
    let owner = Owner::of_table(&caller.files);
    if caller.tx().is_some_and(|own| caller.files.is_older_than(own)) {
        let if_held = |view: &MapView<'_, ByOwner>| view.get(owner).map(|_| owner).ok_or(Errno::ENOENT);
        match locks.0.update(system::domain(), caller.actor(), if_held, |_, _| None) {
            Ok(_) => return locks.0.observer().0.wake_all(),
            Err(Errno::ENOENT | Errno::ECANCELED) => return,
            // The descriptor has gone, so the close can neither fail nor start again.
            Err(_) => {}
        }
    }
    locks.release_for_good(owner);
}

impl OpenFile {
    /// Those that anybody holds on its inode, as `tx` sees them.
    pub fn all_locks(&self, tx: Option<&escrow_txn::Transaction>) -> Vec<Lock> {
        let all = |view: &MapView<'_, ByOwner>| view.iter().flat_map(|(_, held)| held.0.clone()).collect();
        self.handle.existing_attachment::<Locks>().map_or_else(Vec::new, |locks| locks.0.peek(tx, all))
    }

    pub fn blocker_of(&self, wanted: &Lock) -> Option<Lock> {
        self.handle.existing_attachment::<Locks>()?.blocker(wanted)
    }

    /// A request that only takes locks away goes ahead with no charge.
    fn change_locks(&self, caller: &Caller, request: &Lock, takes: bool) -> Result<()> {
        let charge = caller.charge(REQUEST_BYTES, Errno::ENOLCK).ok().map(Arc::new);
        // An owner that the transaction made releases its locks as the abort ends it.
        let live = caller.tx().is_some_and(|own| match request.style {
            Style::Process => !caller.files.is_older_than(own),
            Style::Flock | Style::OpenFile => self.creator().is_some_and(|creator| own.owns(creator)),
        });
        let (actor, request) = (Actor { live, ..caller.actor() }, Lock { charge, ..request.clone() });
        self.handle.attachment::<Locks>().change(actor, &request, takes)
    }

    pub fn unlock(&self, caller: &Caller, gone: &Lock) -> Result<()> {
        self.change_locks(caller, gone, false)
    }

    /// `EAGAIN` if it would have to wait and may not.
    pub fn lock(&self, caller: &Caller, wanted: &Lock, may_wait: bool) -> Result<()> {
        let locks = &self.handle.attachment::<Locks>();
        loop {
            match self.change_locks(caller, wanted, true) {
                Err(Errno::EAGAIN) if may_wait => {}
                outcome => return outcome,
            }
            let Some(Lock { pid: holder, .. }) = locks.blocker(wanted) else { continue };
            if wanted.style == Style::Flock {
                // Or two that both raise a shared lock would wait for each other.
                self.unlock(caller, wanted)?;
            }
            let _awaiting = caller.awaiting(Awaits::Lock(holder));
            if wanted.style == Style::Process && waits_for(holder, caller.process.pid) {
                return Err(Errno::EDEADLK);
            }
            let has_gone = || locks.blocker(wanted).is_none_or(|blocker| blocker.pid != holder).then_some(());
            caller.wait(&locks.0.observer().0, None, has_gone).map_err(|_| ERESTARTSYS)?;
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
