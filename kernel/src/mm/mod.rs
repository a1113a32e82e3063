//! Address spaces, after RadixVM.
//!
//! A radix tree says what belongs at each page. The page table holds what has been touched so far, and
//! is the only record of private pages. An entry is writable only while its page may be written in
//! place, so the first store after a `fork` or an `mprotect` faults and decides.
//!
//! A call locks only the pages that it is about, in the tree and the table alike. The few that are about
//! the whole space, such as `fork`, lock it all.

mod arenas;
mod change;
mod fault;
mod fork;
mod freeze;
mod layout;
mod mlock;
mod oom;
pub mod quota;
pub mod reclaim;
mod region;
pub mod user;
mod vmscan;

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use arenas::Arenas;
pub use change::{Placement, Remap};
use escrow_abi::Errno;
use escrow_hal::cpu;
use escrow_hal::paging::{Detached, Handle, PageTable, Space};
use escrow_hal::user::USER_END;
use escrow_sync::radix::{NODE_BYTES, RadixTree};
use escrow_sync::{OutOfMemory, PAGE_SIZE, Ref, SpinLock};
pub use fault::{FaultError, Touch};
use freeze::Freezer;
use layout::Layout;
pub use region::{Backing, Region};
use region::{SHARED, Source};
use vmscan::Listing;

use crate::process::Pid;
use crate::{Result, system};

pub const PAGE: u64 = PAGE_SIZE as u64;
/// A null pointer, with any likely offset, must fault.
const LOWEST_ADDRESS: u64 = 0x1_0000;
const EVERYWHERE: Range<u64> = 0..USER_END;

pub struct AddressSpace {
    pub page_table: Handle,
    memory: Space<Source>,
    arenas: Arenas,
    this: Weak<Self>,
    /// These three stay set when the region goes.
    has_shared_files: AtomicBool,
    has_shared_memory: AtomicBool,
    has_locked_regions: AtomicBool,
    locks_future_regions: AtomicBool,
    /// Large ranges that a file has taken away. The next fault on a shared file frees them, or else reclaim.
    unfreed: SpinLock<Vec<Detached>>,
    has_unfreed: AtomicBool,
    freezer: Freezer,
    /// The process that it was made for, if it began as a checkpoint.
    checkpoint_of: Option<Pid>,
    _listing: Listing,
    /// It is locked before any page is.
    landmarks: SpinLock<Landmarks>,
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
        let memory = Space::new(RadixTree::default(), PageTable::new().map_err(no_memory)?);
        Ok(Self::with(memory, Arenas::below(landmarks.mappings_top), landmarks, None))
    }

    fn with(
        memory: Space<Source>,
        arenas: Arenas,
        landmarks: Landmarks,
        checkpoint_of: Option<Pid>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            page_table: memory.handle(),
            memory,
            arenas,
            this: this.clone(),
            has_shared_files: AtomicBool::new(false),
            has_shared_memory: AtomicBool::new(false),
            has_locked_regions: AtomicBool::new(false),
            locks_future_regions: AtomicBool::new(false),
            unfreed: SpinLock::default(),
            has_unfreed: AtomicBool::new(false),
            freezer: Freezer::new(),
            checkpoint_of,
            _listing: Listing::new(this),
            landmarks: SpinLock::new(landmarks),
        })
    }

    /// The running thread calls it before it starts another here. A space that never has two pays for no
    /// slot locks and no replicas.
    pub fn expect_threads(&self) {
        if cpu::count() > 1 {
            self.memory.spread(system::get().options.page_tables);
            self.arenas.spread();
            self.page_table.activate();
        }
    }

    pub fn landmarks(&self) -> Landmarks {
        self.landmarks.lock().clone()
    }

    pub fn set_landmarks(&self, change: impl FnOnce(&mut Landmarks)) {
        change(&mut self.landmarks.lock());
    }

    pub fn regions(&self) -> Vec<(u64, Region)> {
        let layout = self.lock_all();
        layout.overlapping(EVERYWHERE).map(|(run, mapping)| (run.start, Region::of(run, &mapping))).collect()
    }

    /// The lowest region in `range`, cut to fit it.
    pub fn first_region_in(&self, range: Range<u64>) -> Option<(u64, Region)> {
        let (run, mapping) = self.lock(range.clone()).first_in(range)?;
        Some((run.start, Region::of(run, &mapping)))
    }

    /// The bytes that regions cover, and the pages that are mapped.
    pub fn usage(&self) -> (u64, usize) {
        (self.lock_all().tree.usage().keys * PAGE, self.memory.mapped_pages())
    }

    /// About how many pages would be freed with it.
    pub fn weight(&self) -> usize {
        let layout = self.lock_all();
        let usage = layout.tree.usage();
        let tree_bytes = usage.nodes * NODE_BYTES + usage.runs * size_of::<Source>();
        // Shared memory keeps the pages that have left the page table.
        let mut shared = BTreeMap::new();
        if self.has_shared_memory.load(Relaxed) {
            for source in layout.overlapping(EVERYWHERE).filter_map(|(_, mapping)| mapping.object) {
                if let Backing::SharedMemory(memory) = &source.backing {
                    shared.insert(Arc::as_ptr(memory), memory.0.lock().len());
                }
            }
        }
        self.memory.mapped_pages().max(shared.values().sum())
            + self.memory.table_pages()
            + tree_bytes / PAGE_SIZE
    }

    /// Whether each page of `range`, whose length the caller has bounded, is mapped now. `ENOMEM` if the range has a gap.
    pub fn residence(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let layout = self.lock(range.clone());
        layout.require_covered(range.clone())?;
        let table = layout.table();
        Ok(range.step_by(PAGE_SIZE).map(|address| table.is_mapped(address).into()).collect())
    }

    /// The files that `range` shares. `ENOMEM` if the range has a gap.
    pub fn shared_files_in(&self, range: Range<u64>) -> Result<Vec<Arc<escrow_vfs::Handle>>> {
        let layout = self.lock(range.clone());
        layout.require_covered(range.clone())?;
        Ok(layout
            .overlapping(range)
            .filter_map(|(_, mapping)| mapping.object?.shared_file().cloned())
            .collect())
    }

    /// Makes the next touch of any shared file fault, to get the version that the thread should see then.
    pub fn forget_shared_pages(&self) {
        if self.has_shared_files.load(Relaxed) {
            self.lock_all().drop_pages(EVERYWHERE, |source| source.shared_file().is_some());
        }
    }

    /// What names the memory at `address` alike in every process that shares it.
    pub fn shared_identity(&self, address: u64) -> Option<(usize, u64)> {
        let layout = self.lock_page(address)?;
        let source = layout.mapping_at(address)?.object?;
        let object = match &source.backing {
            Backing::SharedFile(file) => Ref::as_ptr(&***file).addr(),
            Backing::SharedMemory(memory) => Arc::as_ptr(memory).addr(),
            _ => return None,
        };
        Some((object, source.page_at(address) * PAGE + address % PAGE))
    }

    /// `None` if no program could have a page there.
    #[inline]
    fn lock_page(&self, address: u64) -> Option<Layout<'_>> {
        (address < USER_END).then(|| self.lock(address..address + PAGE))
    }
}
