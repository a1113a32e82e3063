//! A page table that many CPUs change at once.
//!
//! A radix tree says what belongs at each page, and its slot locks guard the page's entries as well.

use core::marker::PhantomData;
use core::ops::Range;

use escrow_sync::radix::{Guard, RadixTree};

use super::replicas::Stale;
use super::{Detached, Entries, LockedTable, PageTable, Replication, TableHandle};
use crate::cpu;
use crate::memory::PAGE;
use crate::user::USER_END;

pub struct Space<T> {
    /// Its keys are page numbers.
    tree: RadixTree<T>,
    table: PageTable,
}

impl<T> Space<T> {
    pub fn new(tree: RadixTree<T>, table: PageTable) -> Self {
        Self { tree, table }
    }

    pub fn handle(&self) -> TableHandle {
        self.table.handle()
    }

    /// Prepares it for threads on several CPUs. Until then a lock on any page is a lock on all.
    pub fn spread(&self, replication: Replication) {
        self.table.tables.spread(replication);
        self.tree.spread(cpu::count());
    }

    #[inline]
    pub fn lock(&self, pages: Range<u64>) -> Guard<'_, T> {
        self.tree.lock(cpu::id(), pages)
    }

    pub fn lock_all(&self) -> Guard<'_, T> {
        self.tree.lock_all()
    }

    /// The entries of the pages that `guard` holds.
    #[inline]
    pub fn window<'a>(&'a self, guard: &'a Guard<'_, T>) -> LockedTable<'a> {
        assert!(guard.is_of(&self.tree), "the guard is of another space");
        let Range { start, end } = guard.keys();
        let reach = start * PAGE..(end * PAGE).min(USER_END);
        Entries { tables: Borrowed(&self.table.tables, PhantomData), reach, stale: Stale::default() }
    }

    /// Unmaps `range` at once, however large. Where it has many pages, they are freed with the result, which
    /// is best dropped after the guard.
    #[inline]
    pub fn unmap(&self, guard: &Guard<'_, T>, range: Range<u64>) -> Option<Detached> {
        let mut window = self.window(guard);
        let is_large = window.first_piece(range.clone()) != range;
        // SAFETY: the window holds what is in its reach.
        let detached = is_large
            .then(|| unsafe { Detached::from(&self.table.tables.0, window.within_reach(range.clone())) });
        window.unmap(range);
        detached
    }

    pub fn mapped_pages(&self) -> usize {
        self.table.mapped_pages()
    }

    /// The frames that the tables and their replicas take, but for their roots.
    pub fn table_pages(&self) -> usize {
        self.table.tables.total(|tally| &tally.tables)
    }
}

/// Like the guard that it stands for, it stays on its CPU.
pub struct Borrowed<'a>(&'a super::Tables, PhantomData<*const ()>);

impl core::ops::Deref for Borrowed<'_> {
    type Target = super::Tables;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.0
    }
}
