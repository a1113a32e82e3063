//! A VMA is a run of addresses with one kind of contents and one protection. This is how the tree stores it.
//!
//! Each page has a value that does not depend on where the page lies in its VMA, so a VMA folds,
//! and splits and joins by itself. Private zeros are only a tag. All else also points to a [`MappedObject`].

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::paging::Access;
use escrow_sync::radix::Value;
use escrow_sync::{Page, SpinLock, cond_resched};
use escrow_txn::TxId;
use escrow_vfs::{Handle, Mapper};

use super::{AddressSpace, PAGE};

const READ: u8 = 1;
const WRITE: u8 = 2;
const EXECUTE: u8 = 4;
pub(super) const STACK: u8 = 8;
pub(super) const SHARED: u8 = 16;
pub(super) const LOCKED: u8 = 32;
pub(super) const DONT_DUMP: u8 = 128;

#[derive(Clone)]
pub struct Vma {
    pub end: u64,
    pub access: Access,
    /// The most that `mprotect` may allow.
    pub allowed: Access,
    pub backing: Backing,
    /// The page of the backing that the VMA starts with.
    pub first_page: u64,
    /// The transaction that mapped a file here.
    pub made_in: Option<TxId>,
    /// Reclaim leaves its pages mapped.
    pub is_locked: bool,
    /// It may go into a core.
    pub is_dumped: bool,
}

#[derive(Clone)]
pub enum Backing {
    Zeros,
    /// Zeros that grow downwards when touched.
    Stack,
    PrivateFile(Arc<Handle>),
    SharedFile(Arc<Handle>),
    /// The one page of the vDSO.
    Vdso,
    /// Anonymous pages that outlast a `fork`. No transaction covers them.
    SharedMemory(Arc<SharedMemory>),
}

/// The pages that have been touched. Each costs the heap about a hundredth of its own size.
#[derive(Default)]
pub struct SharedMemory(pub(super) SpinLock<BTreeMap<u64, Page>>);

impl Drop for SharedMemory {
    fn drop(&mut self) {
        core::mem::take(self.0.get_mut()).into_values().for_each(|_page| cond_resched());
    }
}

/// One `mmap` of something other than private zeros. Parts of it may have been unmapped since.
pub(super) struct MappedObject {
    pub backing: Backing,
    pub allowed: Access,
    pub made_in: Option<TxId>,
    /// The page of the backing at `start`.
    first_page: u64,
    start: u64,
    /// `mremap` may raise it.
    pub end: AtomicU64,
    /// Only a shared file has one, and is in no other.
    space: Weak<AddressSpace>,
}

pub(super) type Mapping = Value<MappedObject>;

#[inline]
pub(super) fn access_of(tag: u8) -> Access {
    Access { read: tag & READ != 0, write: tag & WRITE != 0, execute: tag & EXECUTE != 0 }
}

#[inline]
pub(super) fn with_access(tag: u8, access: Access) -> u8 {
    let when = |wanted: bool, bit| if wanted { bit } else { 0 };
    tag & (STACK | SHARED | LOCKED | DONT_DUMP)
        | when(access.read, READ)
        | when(access.write, WRITE)
        | when(access.execute, EXECUTE)
}

impl Backing {
    fn file(&self) -> Option<&Arc<Handle>> {
        match self {
            Self::PrivateFile(handle) | Self::SharedFile(handle) => Some(handle),
            _ => None,
        }
    }
}

impl Vma {
    pub const EVERYTHING: Access = Access { read: true, write: true, execute: true };
    pub const READ_WRITE: Access = Access { execute: false, ..Self::EVERYTHING };

    /// Its end is set when it is placed.
    pub fn new(backing: Backing, access: Access) -> Self {
        Self {
            end: 0,
            access,
            allowed: Self::EVERYTHING,
            backing,
            first_page: 0,
            made_in: None,
            is_locked: false,
            is_dumped: true,
        }
    }

    pub fn file(&self) -> Option<&Arc<Handle>> {
        self.backing.file()
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.backing, Backing::SharedFile(_) | Backing::SharedMemory(_))
    }

    /// The VMA that has `mapping` all over `range`.
    pub(super) fn of(range: Range<u64>, mapping: &Mapping) -> Self {
        let (end, access, is_locked) = (range.end, access_of(mapping.tag), mapping.tag & LOCKED != 0);
        let is_dumped = mapping.tag & DONT_DUMP == 0;
        match mapping.object.as_deref() {
            Some(object @ &MappedObject { allowed, made_in, .. }) => {
                let (backing, first_page) = (object.backing.clone(), object.page_at(range.start));
                Self { end, access, allowed, backing, first_page, made_in, is_locked, is_dumped }
            }
            None if mapping.tag & STACK != 0 => {
                Self { end, is_locked, is_dumped, ..Self::new(Backing::Stack, access) }
            }
            None => Self { end, is_locked, is_dumped, ..Self::new(Backing::Zeros, access) },
        }
    }

    /// What each of its pages has if it is put at `range` of `space`.
    #[inline]
    pub(super) fn placed(self, range: Range<u64>, space: &Weak<AddressSpace>) -> Mapping {
        let tag = with_access(if self.is_shared() { SHARED } else { 0 }, self.access);
        let tag = if self.is_locked { tag | LOCKED } else { tag };
        let tag = if self.is_dumped { tag } else { tag | DONT_DUMP };
        let space = match self.backing {
            Backing::Zeros => return Mapping { tag, object: None },
            Backing::Stack => return Mapping { tag: tag | STACK, object: None },
            Backing::SharedFile(_) => space.clone(),
            _ => Weak::new(),
        };
        let Self { backing, allowed, made_in, first_page, .. } = self;
        let (start, end) = (range.start, range.end.into());
        let object = MappedObject { backing, allowed, made_in, first_page, start, end, space };
        Mapping { tag, object: Some(Arc::new(object)) }
    }
}

impl MappedObject {
    /// The page of the backing that belongs at `address`.
    #[inline]
    pub fn page_at(&self, address: u64) -> u64 {
        self.first_page + (address - self.start) / PAGE
    }

    /// Where it is, or has ever been.
    pub fn extent(&self) -> Range<u64> {
        self.start..self.end.load(Relaxed)
    }

    pub fn file(&self) -> Option<&Arc<Handle>> {
        self.backing.file()
    }

    pub fn shared_file(&self) -> Option<&Arc<Handle>> {
        if let Backing::SharedFile(handle) = &self.backing { Some(handle) } else { None }
    }
}

impl Mapper for MappedObject {
    fn unmap(&self, pages: Range<u64>) {
        let Some(space) = self.space.upgrade() else { return };
        let count = (self.extent().end - self.start) / PAGE;
        let address = |page: u64| self.start + page.saturating_sub(self.first_page).min(count) * PAGE;
        let range = address(pages.start)..address(pages.end.max(pages.start));
        let mut locked = space.lock(range.clone());
        locked.drop_pages(range, |object| core::ptr::eq(object, self));
        locked.put_off_freeing();
    }
}
