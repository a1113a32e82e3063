//! Free pages. Each CPU has the pool of one section of the device, and turns to the others when it is empty.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::{SpinLock, machine};
use rangemap::RangeSet;

use crate::error::{Result, ensure};

#[derive(Default)]
pub struct Pages(RangeSet<u32>);

impl Pages {
    pub fn new(pages: Range<u32>) -> Self {
        Self(RangeSet::from([pages]))
    }

    /// Takes out pages that a mount finds in use.
    pub fn claim(&mut self, pages: Range<u32>) -> Result<()> {
        let is_free = self.0.get(&pages.start).is_some_and(|free| pages.end <= free.end);
        ensure(is_free, "a page is used twice, or is outside the device")?;
        self.0.remove(pages);
        Ok(())
    }

    fn take(&mut self, most: u32) -> Option<Range<u32>> {
        let first = self.0.first()?;
        let taken = first.start..first.end.min(first.start.saturating_add(most));
        self.0.remove(taken.clone());
        Some(taken)
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Pool(SpinLock<Pages>);

pub struct Pools {
    pools: Box<[Pool]>,
    pages_per_section: u32,
}

impl Pools {
    pub fn new(free: Pages, pages: u32, cpus: usize) -> Self {
        let pools = (0..cpus.max(1)).map(|_| Pool::default()).collect();
        let pools = Self { pools, pages_per_section: pages.div_ceil(cpus.max(1) as u32) };
        free.0.into_iter().for_each(|pages| pools.give(pages));
        pools
    }

    /// Takes from one to `most` consecutive pages.
    pub fn take(&self, most: usize) -> escrow_fs_api::Result<Range<u32>> {
        let most = most.try_into().unwrap_or(u32::MAX);
        let (before, from_own) = self.pools.split_at(machine::get().cpu() % self.pools.len());
        let one_by_one = from_own.iter().chain(before).find_map(|pool| pool.0.lock().take(most));
        // Others may have given to a pool behind the search, and taken from one ahead of it.
        let all_at_once = || {
            let mut pools: Vec<_> = self.pools.iter().map(|pool| pool.0.lock()).collect();
            pools.iter_mut().find_map(|pool| pool.take(most))
        };
        one_by_one.or_else(all_at_once).ok_or(Errno::ENOSPC)
    }

    pub fn give(&self, mut pages: Range<u32>) {
        while !pages.is_empty() {
            let section = pages.start / self.pages_per_section;
            let end = pages.end.min((section + 1).saturating_mul(self.pages_per_section));
            self.pools[section as usize].0.lock().0.insert(pages.start..end);
            pages.start = end;
        }
    }
}
