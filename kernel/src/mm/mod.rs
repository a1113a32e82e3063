//! Address spaces.
//!
//! A region says what belongs at some addresses. The page table holds what has been touched so far, and
//! is the only record of private pages. An entry is writable only while its page may be written in
//! place, so the first store after a `fork` or an `mprotect` faults and decides.

mod change;
mod fault;
pub mod reclaim;
mod region;
pub mod user;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

pub use change::{Placement, Remap};
use escrow_abi::Errno;
use escrow_hal::paging::{Handle, PageTable};
use escrow_sync::{OutOfMemory, PAGE_SIZE, SpinLock};
pub use fault::{FaultError, Touch};
pub use region::{Backing, Region, SharedFile};

use crate::Result;

pub const PAGE: u64 = PAGE_SIZE as u64;

pub struct AddressSpace {
    pub page_table: Handle,
    layout: SpinLock<Layout>,
}

struct Layout {
    /// By start address.
    regions: BTreeMap<u64, Region>,
    table: PageTable,
    /// Counts changes to `regions`, for a fault that had to let go of the lock.
    version: u64,
    /// The sum of the regions' lengths.
    size: u64,
    /// No gap above this is worth searching.
    search_from: u64,
    shared_files: bool,
    landmarks: Landmarks,
}

/// Where `exec` put things.
#[derive(Clone, Default)]
pub struct Landmarks {
    /// From its start to the program break.
    pub heap: Range<u64>,
    /// New mappings go below this.
    pub mappings_top: u64,
    pub stack_top: u64,
    pub arguments: Range<u64>,
    pub environment: Range<u64>,
    pub program: Option<Arc<escrow_vfs::Handle>>,
}

pub fn no_memory(_: OutOfMemory) -> Errno {
    Errno::ENOMEM
}

impl AddressSpace {
    pub fn new(landmarks: Landmarks) -> Result<Arc<Self>> {
        let table = PageTable::new().map_err(no_memory)?;
        let page_table = table.handle();
        let layout = Layout {
            regions: BTreeMap::new(),
            table,
            version: 0,
            size: 0,
            search_from: landmarks.mappings_top,
            shared_files: false,
            landmarks,
        };
        Ok(Arc::new(Self { page_table, layout: SpinLock::new(layout) }))
    }

    /// A copy that shares pages until either side writes to them.
    pub fn fork(&self) -> Result<Arc<Self>> {
        let child = Self::new(self.landmarks())?;
        let (own, theirs) = (&mut *self.layout.lock(), &mut *child.layout.lock());
        let mut regions = own.regions.clone();
        let shared = regions.iter_mut().try_for_each(|(&start, region)| match &mut region.backing {
            // Only a fault may map a file's own page, since the file must know of it.
            Backing::SharedFile(file) => {
                *file = SharedFile::new(&child, file.handle.clone());
                Ok(())
            }
            Backing::SharedMemory(_) => Ok(()),
            _ => own.table.share_with(&mut theirs.table, start..region.end, true),
        });
        own.table.flush();
        (theirs.regions, theirs.size) = (regions, own.size);
        (theirs.search_from, theirs.shared_files) = (own.search_from, own.shared_files);
        shared.map(|()| child.clone()).map_err(no_memory)
    }

    pub fn landmarks(&self) -> Landmarks {
        self.layout.lock().landmarks.clone()
    }

    pub fn set_landmarks(&self, change: impl FnOnce(&mut Landmarks)) {
        change(&mut self.layout.lock().landmarks);
    }

    pub fn regions(&self) -> Vec<(u64, Region)> {
        self.layout.lock().regions.iter().map(|(&start, region)| (start, region.clone())).collect()
    }

    /// The bytes that regions cover, and the pages that are mapped.
    pub fn usage(&self) -> (u64, usize) {
        let layout = self.layout.lock();
        (layout.size, layout.table.mapped_pages())
    }

    /// About how many pages would be freed with it.
    pub fn weight(&self) -> usize {
        let layout = self.layout.lock();
        layout.table.mapped_pages() + layout.regions.len() * 2 * size_of::<Region>() / PAGE_SIZE
    }

    /// Whether each page of `range` is mapped now. `ENOMEM` if the range has a gap.
    pub fn residence(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let layout = self.layout.lock();
        layout.require_covered(&range)?;
        Ok(range.step_by(PAGE_SIZE).map(|address| layout.table.is_mapped(address).into()).collect())
    }

    /// The files that `range` shares. `ENOMEM` if the range has a gap.
    pub fn shared_files_in(&self, range: Range<u64>) -> Result<Vec<Arc<escrow_vfs::Handle>>> {
        let layout = self.layout.lock();
        layout.require_covered(&range)?;
        let shared = layout.overlapping(&range).filter_map(|(_, region)| match &region.backing {
            Backing::SharedFile(file) => Some(file.handle.clone()),
            _ => None,
        });
        Ok(shared.collect())
    }

    /// Makes the next touch of any shared file fault, to get the version that the thread should see then.
    pub fn forget_shared_pages(&self) {
        let Layout { regions, table, shared_files, .. } = &mut *self.layout.lock();
        for (&start, region) in regions.iter().take_while(|_| *shared_files) {
            if let Backing::SharedFile(_) = region.backing {
                table.unmap(start..region.end);
            }
        }
    }

    /// What names the memory at `address` alike in every process that shares it.
    pub fn shared_identity(&self, address: u64) -> Option<(usize, u64)> {
        let layout = self.layout.lock();
        let (start, region) = layout.region_at(address)?;
        let object = match &region.backing {
            Backing::SharedFile(file) => Arc::as_ptr(&**file.handle).addr(),
            Backing::SharedMemory(memory) => Arc::as_ptr(memory).addr(),
            _ => return None,
        };
        Some((object, region.first_page * PAGE + (address - start)))
    }
}

impl Layout {
    #[inline]
    fn region_at(&self, address: u64) -> Option<(u64, &Region)> {
        let (&start, region) = self.regions.range(..=address).next_back()?;
        (address < region.end).then_some((start, region))
    }

    /// Highest first.
    fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, &Region)> {
        let floor = range.start;
        let below_end = self.regions.range(..range.end).rev().map(|(&start, region)| (start, region));
        below_end.take_while(move |(_, region)| region.end > floor)
    }

    fn is_free(&self, range: &Range<u64>) -> bool {
        self.overlapping(range).next().is_none()
    }

    fn require_covered(&self, range: &Range<u64>) -> Result<()> {
        let mut covered_from = range.end;
        for (start, region) in self.overlapping(range) {
            if region.end >= covered_from {
                covered_from = start;
            }
        }
        if covered_from <= range.start { Ok(()) } else { Err(Errno::ENOMEM) }
    }
}
