//! The memory and time that a list of changes takes: each byte is admitted and charged, and each loop can be
//! preempted and given up.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::cell::Cell;

use escrow_abi::Errno;
use escrow_sync::{cond_resched, machine, memory};
use escrow_txn::Transaction;

use crate::Result;

const STEPS_PER_CHECK: u32 = 256;
/// Up to this many items are sorted with no check.
const SHORT_RUN: usize = 512;

pub struct Meter<'a> {
    transaction: &'a Transaction,
    check: &'a dyn Fn() -> Result<()>,
    steps: Cell<u32>,
    charge: Charge,
}

/// Bytes that count against a transaction's user, until this is dropped or the transaction ends.
pub struct Charge {
    transaction: Weak<Transaction>,
    bytes: Cell<usize>,
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.transaction.upgrade().inspect(|transaction| transaction.refund(self.bytes()));
    }
}

impl<'a> Meter<'a> {
    pub fn new(transaction: &'a Arc<Transaction>, check: &'a dyn Fn() -> Result<()>) -> Self {
        let charge = Charge { transaction: Arc::downgrade(transaction), bytes: Cell::new(0) };
        Self { transaction, check, steps: Cell::new(0), charge }
    }

    /// The charge for what has not been freed. After an abort, what was seen may be half rolled back.
    pub fn finish(self) -> Result<Charge> {
        if self.transaction.is_aborted() { Err(Errno::ECANCELED) } else { Ok(self.charge) }
    }

    /// One turn of a long loop.
    #[inline]
    pub fn step(&self) -> Result<()> {
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS_PER_CHECK) { self.check() } else { Ok(()) }
    }

    fn check(&self) -> Result<()> {
        cond_resched();
        if self.transaction.is_aborted() { Err(Errno::ECANCELED) } else { (self.check)() }
    }

    pub fn admit(&self, bytes: usize) -> Result<()> {
        let attempt = || {
            memory::require(bytes).map_err(|_| Errno::ENOMEM).and_then(|()| self.transaction.charge(bytes))
        };
        attempt().or_else(|_| {
            machine::get().reclaim(bytes);
            attempt()
        })?;
        self.charge.bytes.set(self.charge.bytes() + bytes);
        Ok(())
    }

    pub fn release(&self, bytes: usize) {
        self.charge.bytes.set(self.charge.bytes() - bytes);
        self.transaction.refund(bytes);
    }

    /// Makes room for `more` items, in a vector that has only ever grown through this meter.
    pub fn reserve<T>(&self, items: &mut Vec<T>, more: usize) -> Result<()> {
        let (old, new) = (items.capacity(), items.len() + more);
        if new > old {
            // Both exist while the items move.
            self.admit(new * size_of::<T>())?;
            items.reserve_exact(more);
            self.release(old * size_of::<T>());
        }
        Ok(())
    }

    pub fn push<T>(&self, items: &mut Vec<T>, item: T) -> Result<()> {
        if items.len() == items.capacity() {
            self.reserve(items, items.len() / 4 + 16)?;
        }
        items.push(item);
        self.step()
    }

    pub fn filled<T: Clone>(&self, value: T, len: usize) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.reserve(&mut items, len)?;
        items.resize(len, value);
        Ok(items)
    }

    pub fn free<T>(&self, items: Vec<T>) {
        let bytes = items.capacity() * size_of::<T>();
        if core::mem::needs_drop::<T>() {
            items.into_iter().for_each(|_| cond_resched());
        }
        self.release(bytes);
    }

    pub fn retain<T>(&self, items: &mut Vec<T>, mut keeps: impl FnMut(&T) -> bool) -> Result<()> {
        items.retain(|item| {
            cond_resched();
            keeps(item)
        });
        self.check()
    }

    /// The library's sort cannot be given up, so it gets short runs, which are split off around medians.
    pub fn sort_by_key<T, K: Ord>(&self, items: &mut [T], key: impl Fn(&T) -> K) -> Result<()> {
        let mut runs = alloc::vec![items];
        while let Some(run) = runs.pop() {
            self.check()?;
            if run.len() <= SHORT_RUN {
                run.sort_unstable_by_key(&key);
                continue;
            }
            let mut compared = 0u32;
            let (low, _, high) = run.select_nth_unstable_by(run.len() / 2, |a, b| {
                compared = compared.wrapping_add(1);
                if compared.is_multiple_of(STEPS_PER_CHECK) {
                    cond_resched();
                }
                key(a).cmp(&key(b))
            });
            runs.extend([low, high]);
        }
        Ok(())
    }
}
