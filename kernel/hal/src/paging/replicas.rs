//! The tables of one address space: the primary, and its replicas.
//!
//! The primary is the record of what is mapped, and at first the CPUs run on it. After [`Tables::spread`]
//! each CPU, or each node, runs on a replica, which gets an entry only when it faults on the page. The
//! primary's entry notes who has a copy, so taking a page away disturbs only those who used it.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicIsize, AtomicU64};

use escrow_sync::OutOfMemory;
use spin::Once;

use super::pte::{self, USER_TABLE, USERS};
use super::tlb::Root;
use crate::memory::PAGE;
use crate::memory::frames::Reserve;
use crate::{cpu, numa};

/// Who shares a page table, once an address space has several threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replication {
    Core,
    Node,
    Shared,
}

/// The right to run on a table. After the table is dropped, it stands for an empty one.
#[derive(Clone)]
pub struct TableHandle(pub(super) Arc<Tables>);

#[repr(align(64))]
pub struct Tables {
    pub(super) primary: Arc<Root>,
    /// For as long as there is one writer at a time.
    tally: Tally,
    spread: Once<Spread>,
}

struct Spread {
    /// By CPU.
    tallies: Box<[CachePadded]>,
    /// Each is made when a CPU first needs it.
    replicas: Box<[Once<Arc<Root>>]>,
    by_node: bool,
}

/// What one CPU has added, less what it has removed.
#[derive(Default)]
pub(super) struct Tally {
    pub pages: AtomicIsize,
    pub tables: AtomicIsize,
}

#[derive(Default)]
#[repr(align(64))]
struct CachePadded(Tally);

/// Outdated translations: the smallest range that covers them, and the replicas that had any.
#[derive(Default)]
pub(super) struct Stale {
    pub range: Range<u64>,
    pub replicas: u64,
}

/// The [`USERS`] of an entry that only this replica has copied.
fn only(replica: usize) -> u64 {
    (replica as u64 + 1) << USERS.trailing_zeros()
}

impl TableHandle {
    /// Makes user code and user copies on this CPU go through the table.
    #[inline]
    pub fn activate(&self) {
        let tables = &*self.0;
        match tables.own_replica() {
            None => tables.primary.activate(),
            Some((_, replica)) => match replica.try_call_once(Root::new) {
                Ok(replica) => replica.activate(),
                // The primary always serves, but no longer tells lazy CPUs of its changes.
                Err(OutOfMemory) => tables.primary.switch_to(),
            },
        }
    }
}

impl Tables {
    pub(super) fn new() -> Result<Arc<Self>, OutOfMemory> {
        Ok(Arc::new(Self { primary: Root::new()?, tally: Tally::default(), spread: Once::new() }))
    }

    /// Only the first call counts. A CPU moves to its replica when it next activates the table.
    pub(super) fn spread(&self, replication: Replication) {
        self.spread.call_once(|| {
            let replicas = match replication {
                Replication::Core => cpu::count(),
                Replication::Node if numa::count() > 1 => numa::count(),
                _ => 0,
            };
            // One that is activating the primary just now must not trust what it remembers of it.
            self.primary.outdate_lazy_cpus();
            Spread {
                tallies: (0..cpu::count()).map(|_| CachePadded::default()).collect(),
                replicas: (0..replicas).map(|_| Once::new()).collect(),
                by_node: replication == Replication::Node,
            }
        });
    }

    #[inline]
    pub(super) fn tally(&self) -> &Tally {
        self.spread.get().map_or(&self.tally, |spread| &spread.tallies[cpu::id()].0)
    }

    pub(super) fn total(&self, count: fn(&Tally) -> &AtomicIsize) -> usize {
        let others = self.spread.get().into_iter().flat_map(|spread| &spread.tallies).map(|line| &line.0);
        others.chain([&self.tally]).map(|tally| count(tally).load(Relaxed)).sum::<isize>().max(0) as usize
    }

    #[inline]
    fn slots(&self) -> &[Once<Arc<Root>>] {
        self.spread.get().map_or(&[], |spread| &spread.replicas)
    }

    #[inline]
    fn own_replica(&self) -> Option<(usize, &Once<Arc<Root>>)> {
        let spread = self.spread.get()?;
        let index = if spread.by_node { numa::here() } else { cpu::id() };
        Some((index, spread.replicas.get(index)?))
    }

    /// Those of a set that exist.
    #[inline]
    pub(super) fn replicas(&self, set: u64) -> impl Iterator<Item = (usize, &Root)> {
        let slots = self.slots();
        let indices = cpu::members(set).take_while(|&index| index < slots.len());
        indices.filter_map(|index| Some((index, &**slots[index].get()?)))
    }

    /// The entry for `address` under `root`, after making any missing tables.
    ///
    /// # Safety
    /// `root` is one of these tables, and the caller holds the page at `address` while it uses the result.
    #[inline]
    pub(super) unsafe fn create(&self, root: &Root, address: u64) -> Result<&AtomicU64, OutOfMemory> {
        let count = || _ = self.tally().tables.fetch_add(1, Relaxed);
        // SAFETY: the user half has no huge pages, and only one who holds all of a table's pages frees it.
        unsafe { pte::create_noting(root.frame, address, 0, USER_TABLE, Reserve::Keep, count) }
    }

    /// Copies the primary's entry in `slot` to this CPU's replica, if it has one.
    ///
    /// # Safety
    /// The caller holds the page at `address`, whose entry that is.
    #[inline]
    pub(super) unsafe fn copy_here(&self, address: u64, slot: &AtomicU64) -> Result<(), OutOfMemory> {
        let Some((index, replica)) = self.own_replica().and_then(|(index, once)| Some((index, once.get()?)))
        else {
            return Ok(());
        };
        // SAFETY: the caller's promise.
        let (copy, entry) = (unsafe { self.create(replica, address)? }, slot.load(Relaxed));
        let users = if [0, only(index)].contains(&(entry & USERS)) { only(index) } else { USERS };
        if entry & USERS != users {
            slot.store(entry & !USERS | users, Release);
        }
        copy.store(entry, Release);
        Ok(())
    }

    /// Takes the copies of `old`, which has just left the primary, out of the replicas.
    ///
    /// # Safety
    /// The caller holds the page at `address`.
    #[inline]
    pub(super) unsafe fn revoke(&self, address: u64, old: u64, stale: &mut Stale) {
        let Range { start, end } = stale.range;
        stale.range = if start == end { address } else { start.min(address) }..end.max(address + PAGE);
        let suspects = match old & USERS {
            0 => return,
            USERS => u64::MAX,
            one => 1 << ((one >> USERS.trailing_zeros()) - 1),
        };
        for (index, replica) in self.replicas(suspects) {
            // SAFETY: as in `create`.
            let copy = unsafe { pte::find(replica.frame, address) };
            if let Some(copy) = copy.filter(|copy| copy.load(Relaxed) != 0) {
                copy.store(0, Release);
                stale.replicas |= 1 << index;
            }
        }
    }

    /// Returns once no CPU can use what is stale. `tables_too` is as for [`Root::outdate`].
    pub(super) fn shoot_down(&self, stale: Stale, tables_too: bool) {
        // Writing to a primary that nobody runs on would only make the threads share a line.
        let primary =
            (self.slots().is_empty() || self.primary.is_needed(tables_too)).then_some(&*self.primary);
        let roots = self.replicas(stale.replicas).map(|(_, replica)| replica).chain(primary);
        super::tlb::flush_others(
            roots.fold(0, |cpus, root| cpus | root.outdate(stale.range.clone(), tables_too)),
        );
    }
}
