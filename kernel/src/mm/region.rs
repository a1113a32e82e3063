//! A run of addresses with one kind of contents and one protection.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use core::ops::Range;

use escrow_hal::paging::Access;
use escrow_sync::{Page, SpinLock};
use escrow_vfs::{Handle, Mapper};

use super::{AddressSpace, Layout, PAGE};

#[derive(Clone)]
pub struct Region {
    pub end: u64,
    pub access: Access,
    /// The most that `mprotect` may allow.
    pub allowed: Access,
    pub backing: Backing,
    /// The page of the backing that the region starts with.
    pub first_page: u64,
    /// The transaction that mapped a file here, or 0.
    pub made_in: u64,
}

#[derive(Clone)]
pub enum Backing {
    Zeros,
    /// Zeros that grow downwards when touched.
    Stack,
    PrivateFile(Arc<Handle>),
    SharedFile(Arc<SharedFile>),
    /// The one page of the vDSO.
    Vdso,
    /// Anonymous pages that outlast a `fork`. No transaction covers them.
    SharedMemory(Arc<SpinLock<BTreeMap<u64, Page>>>),
}

/// One `mmap` of a file, in one address space.
pub struct SharedFile {
    pub handle: Arc<Handle>,
    space: Weak<AddressSpace>,
}

impl Region {
    pub const EVERYTHING: Access = Access { read: true, write: true, execute: true };
    pub const READ_WRITE: Access = Access { execute: false, ..Self::EVERYTHING };

    /// Its end is set when it is placed.
    pub fn new(backing: Backing, access: Access) -> Self {
        Self { end: 0, access, allowed: Self::EVERYTHING, backing, first_page: 0, made_in: 0 }
    }

    pub fn file(&self) -> Option<&Arc<Handle>> {
        match &self.backing {
            Backing::PrivateFile(handle) => Some(handle),
            Backing::SharedFile(file) => Some(&file.handle),
            _ => None,
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.backing, Backing::SharedFile(_) | Backing::SharedMemory(_))
    }

    /// Whether the two would be one region if they were next to each other.
    pub(super) fn joins(&self, other: &Self) -> bool {
        matches!((&self.backing, &other.backing), (Backing::Zeros, Backing::Zeros))
            && self.access == other.access
    }
}

impl SharedFile {
    pub fn new(space: &Arc<AddressSpace>, handle: Arc<Handle>) -> Arc<Self> {
        Arc::new(Self { handle, space: Arc::downgrade(space) })
    }
}

impl Mapper for SharedFile {
    fn unmap(&self, pages: Range<u64>) {
        let Some(space) = self.space.upgrade() else { return };
        let Layout { regions, table, .. } = &mut *space.layout.lock();
        for (&start, region) in regions.iter() {
            if matches!(&region.backing, Backing::SharedFile(file) if core::ptr::eq(&**file, self)) {
                let count = (region.end - start) / PAGE;
                let address = |page: u64| start + page.saturating_sub(region.first_page).min(count) * PAGE;
                table.unmap(address(pages.start)..address(pages.end));
            }
        }
    }
}
