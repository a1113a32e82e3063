//! Address spaces, after RadixVM.
//!
//! A radix tree says what belongs at each page. The page table holds what has been touched so far, and
//! is the only record of private pages. An entry is writable only while its page may be written in
//! place, so the first store after a `fork` or an `mprotect` faults and decides.
//!
//! A call locks only the pages that it is about, in the tree and the table alike. The few that are about
//! the whole space, such as `fork`, lock it all.

mod coredump;
mod current;
mod fault;
mod fork;
mod locked_range;
mod mempolicy;
mod mlock;
mod mmap;
mod mmap_lock;
mod mprotect;
mod mremap;
pub mod oom_kill;
pub mod quota;
pub mod reclaim;
pub mod remote;
mod stack;
mod stats;
pub mod uaccess;
mod unmapped_area;
mod vma;
mod vmscan;

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

pub use current::Current;
use escrow_abi::Errno;
use escrow_hal::cpu;
use escrow_hal::paging::{Detached, PageTable, Space, TableHandle};
use escrow_hal::user::USER_END;
use escrow_sync::radix::{NODE_BYTES, RadixTree};
use escrow_sync::{OutOfMemory, PAGE_SIZE, Rank, Ref, SpinLock};
pub use fault::{FaultError, FaultKind};
use locked_range::LockedRange;
pub use locked_range::MAX_MAP_COUNT;
pub use mempolicy::MemPolicy;
pub use mmap::Placement;
use mmap_lock::Freezer;
pub use mremap::Remap;
pub use stats::Resident;
use unmapped_area::Arenas;
pub use vma::{Backing, Vma};
use vma::{MappedObject, SHARED};
use vmscan::Listing;

use crate::{Result, system};

pub const PAGE: u64 = PAGE_SIZE as u64;
/// A null pointer, with any likely offset, must fault.
pub const LOWEST_ADDRESS: u64 = 0x1_0000;
/// As a limit on the size of a space.
const UNLIMITED: u64 = u64::MAX;
const EVERYWHERE: Range<u64> = 0..USER_END;

pub struct AddressSpace {
    pub page_table: TableHandle,
    memory: Space<MappedObject>,
    arenas: Arenas,
    this: Weak<Self>,
    /// These four stay set when the VMA goes.
    has_shared_files: AtomicBool,
    has_shared_memory: AtomicBool,
    has_locked_vmas: AtomicBool,
    has_growsdown: AtomicBool,
    locks_future_vmas: AtomicBool,
    /// Large ranges that a file has taken away. The next fault on a shared file frees them, or else reclaim.
    unfreed: SpinLock<Vec<Detached>>,
    has_unfreed: AtomicBool,
    freezer: Freezer,
    /// The process that it was made for, if it began as a checkpoint.
    checkpoint_of: Option<u32>,
    _listing: Listing,
    /// It is locked before any page is.
    exec_layout: SpinLock<ExecLayout>,
}

/// Where `exec` put things.
#[derive(Clone, Default)]
pub struct ExecLayout {
    /// From its start to the program break.
    pub heap: Range<u64>,
    /// New mappings go below this.
    pub mappings_top: u64,
    pub arguments: Range<u64>,
    pub environment: Range<u64>,
    /// The auxiliary vector, as the program got it.
    pub auxv: Option<Arc<[u64]>>,
    pub program: Option<Arc<escrow_vfs::Handle>>,
}

pub fn no_memory(_: OutOfMemory) -> Errno {
    Errno::ENOMEM
}

impl AddressSpace {
    pub fn new(exec_layout: ExecLayout) -> Result<Arc<Self>> {
        let memory = Space::new(RadixTree::default(), PageTable::new().map_err(no_memory)?);
        Ok(Self::with(memory, Arenas::below(exec_layout.mappings_top), exec_layout, None))
    }

    fn with(
        memory: Space<MappedObject>,
        arenas: Arenas,
        exec_layout: ExecLayout,
        checkpoint_of: Option<u32>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            page_table: memory.handle(),
            memory,
            arenas,
            this: this.clone(),
            has_shared_files: AtomicBool::new(false),
            has_shared_memory: AtomicBool::new(false),
            has_locked_vmas: AtomicBool::new(false),
            has_growsdown: AtomicBool::new(false),
            locks_future_vmas: AtomicBool::new(false),
            unfreed: SpinLock::default(),
            has_unfreed: AtomicBool::new(false),
            freezer: Freezer::new(),
            checkpoint_of,
            _listing: Listing::new(this),
            exec_layout: SpinLock::new(exec_layout).ranked(Rank::ExecLayout),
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

    pub fn exec_layout(&self) -> ExecLayout {
        self.exec_layout.lock().clone()
    }

    pub fn update_exec_layout(&self, change: impl FnOnce(&mut ExecLayout)) {
        change(&mut self.exec_layout.lock());
    }

    pub fn vmas(&self) -> Vec<(u64, Vma)> {
        let locked = self.lock_all();
        locked.overlapping(EVERYWHERE).map(|(run, mapping)| (run.start, Vma::of(run, &mapping))).collect()
    }

    /// The lowest VMA in `range`, cut to fit it.
    pub fn first_vma_in(&self, range: Range<u64>) -> Option<(u64, Vma)> {
        let (run, mapping) = self.lock(range.clone()).first_in(range)?;
        Some((run.start, Vma::of(run, &mapping)))
    }

    /// The bytes that VMAs cover, and the pages that are mapped.
    pub fn usage(&self) -> (u64, usize) {
        (self.lock_all().tree.usage().keys * PAGE, self.memory.mapped_pages())
    }

    pub fn resident_pages(&self) -> usize {
        self.memory.mapped_pages()
    }

    /// About how many pages would be freed with it.
    pub fn footprint(&self) -> usize {
        let locked = self.lock_all();
        let usage = locked.tree.usage();
        let tree_bytes = usage.nodes * NODE_BYTES + usage.runs * size_of::<MappedObject>();
        // Shared memory keeps the pages that have left the page table.
        let mut shared = BTreeMap::new();
        if self.has_shared_memory.load(Relaxed) {
            for object in locked.overlapping(EVERYWHERE).filter_map(|(_, mapping)| mapping.object) {
                if let Backing::SharedMemory(memory) = &object.backing {
                    shared.insert(Arc::as_ptr(memory), memory.0.lock().len());
                }
            }
        }
        self.memory.mapped_pages().max(shared.values().sum())
            + self.memory.table_pages()
            + tree_bytes / PAGE_SIZE
    }

    /// Whether each page of `range`, whose length the caller has bounded, is mapped now. `ENOMEM` if the range has a gap.
    pub fn mincore(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let locked = self.lock(range.clone());
        locked.require_covered(range.clone())?;
        let table = locked.table();
        Ok(range.step_by(PAGE_SIZE).map(|address| table.is_mapped(address).into()).collect())
    }

    /// The files that `range` shares. `ENOMEM` if the range has a gap.
    pub fn shared_files_in(&self, range: Range<u64>) -> Result<Vec<Arc<escrow_vfs::Handle>>> {
        let locked = self.lock(range.clone());
        locked.require_covered(range.clone())?;
        Ok(locked
            .overlapping(range)
            .filter_map(|(_, mapping)| mapping.object?.shared_file().cloned())
            .collect())
    }

    /// Makes the next touch of any shared file fault, to get the version that the thread should see then.
    pub fn forget_shared_pages(&self) {
        if self.has_shared_files.load(Relaxed) {
            self.lock_all().drop_pages(EVERYWHERE, |object| object.shared_file().is_some());
        }
    }

    /// What names the memory at `address` alike in every process that shares it.
    pub fn shared_identity(&self, address: u64) -> Option<(usize, u64)> {
        let locked = self.lock_page(address)?;
        let object = locked.mapping_at(address)?.object?;
        let identity = match &object.backing {
            Backing::SharedFile(file) => Ref::as_ptr(&***file).addr(),
            Backing::SharedMemory(memory) => Arc::as_ptr(memory).addr(),
            _ => return None,
        };
        Some((identity, object.page_at(address) * PAGE + address % PAGE))
    }

    /// `None` if no program could have a page there.
    #[inline]
    fn lock_page(&self, address: u64) -> Option<LockedRange<'_>> {
        (address < USER_END).then(|| self.lock(address..address + PAGE))
    }
}
