//! Shared pages of memory.
//!
//! One page can be in the page cache, mapped by programs and under DMA at the same time. Its bytes may
//! therefore change at any moment, and are only ever copied, by [`racy`]: no Rust reference to them exists.

use core::ops::Range;
use core::ptr::NonNull;

use spin::Once;

use crate::refcache::Count;
use crate::{PageCharge, racy};

pub const PAGE_SIZE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

/// The count of references to a page, kept apart from its bytes.
#[repr(C)]
pub struct PageHeader {
    references: Count,
    bytes: NonNull<[u8; PAGE_SIZE]>,
    charge: Once<PageCharge>,
}

impl PageHeader {
    /// A header with one reference.
    #[inline]
    pub fn new(bytes: NonNull<[u8; PAGE_SIZE]>) -> Self {
        Self { references: Count::one(), bytes, charge: Once::new() }
    }

    pub fn bytes(&self) -> NonNull<[u8; PAGE_SIZE]> {
        self.bytes
    }
}

/// Where pages come from.
///
/// # Safety
/// `allocate` returns a new header whose bytes nobody else uses. Both stay valid until `free`.
pub unsafe trait PageSource: Sync {
    fn allocate(&self) -> Option<NonNull<PageHeader>>;

    /// # Safety
    /// `header` came from `allocate`, and no reference to it remains.
    unsafe fn free(&self, header: NonNull<PageHeader>);

    fn total_pages(&self) -> usize;

    /// See [`memory::is_plentiful`](crate::memory::is_plentiful).
    fn has_plenty(&self) -> bool;

    /// See [`memory::require`](crate::memory::require).
    fn can_spare(&self, pages: usize) -> bool;

    /// Changes the number of free pages that `allocate` keeps for threads that use the reserve.
    fn adjust_reserved(&self, pages: isize);

    /// Says whether the calling thread may use the reserve, and gives the old answer.
    fn set_uses_reserve(&self, uses: bool) -> bool;
}

static SOURCE: Once<&'static dyn PageSource> = Once::new();

/// Sets the source of all pages. Only the first call counts.
pub fn install_page_source(source: &'static dyn PageSource) {
    SOURCE.call_once(|| source);
}

#[inline]
pub(crate) fn source() -> &'static dyn PageSource {
    #[cfg(not(target_os = "none"))]
    install_page_source(&crate::host::Host);
    *SOURCE.get().expect("a page source is installed at boot")
}

/// A counted reference to a page. Cloning shares the page; [`Page::duplicate`] copies it.
pub struct Page(NonNull<PageHeader>);

// SAFETY: the count is atomic, and the bytes are only copied in ways that may race.
unsafe impl Send for Page {}
// SAFETY: as above.
unsafe impl Sync for Page {}

impl Page {
    /// A page with stale contents, for a caller that overwrites all of it.
    pub fn unfilled() -> Result<Self, OutOfMemory> {
        source().allocate().map(Self).ok_or(OutOfMemory)
    }

    pub fn zeroed() -> Result<Self, OutOfMemory> {
        let page = Self::unfilled()?;
        page.zero(0..PAGE_SIZE);
        Ok(page)
    }

    pub fn duplicate(&self) -> Result<Self, OutOfMemory> {
        let copy = Self::unfilled()?;
        // SAFETY: both pages are live.
        unsafe { racy::copy(copy.as_ptr(), self.as_ptr(), PAGE_SIZE) };
        Ok(copy)
    }

    /// Copies out of the page. Like every method that takes a range, it panics if that leaves the page.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: `span` checks the bounds, and no reference into a page exists to overlap.
        unsafe { racy::copy(into.as_mut_ptr(), self.span(offset, into.len()), into.len()) }
    }

    #[inline]
    pub fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { racy::copy(self.span(offset, from.len()), from.as_ptr(), from.len()) }
    }

    /// Copies `range` of `source`, which may be this page, to `offset`.
    #[inline]
    pub fn copy_from(&self, offset: usize, source: &Page, range: Range<usize>) {
        let len = range.len();
        // SAFETY: `span` checks both bounds, and `copy` allows an overlap.
        unsafe { racy::copy(self.span(offset, len), source.span(range.start, len), len) }
    }

    #[inline]
    pub fn zero(&self, range: Range<usize>) {
        // SAFETY: `span` checks the bounds.
        unsafe { racy::zero(self.span(range.start, range.len()), range.len()) }
    }

    /// Keeps what `charge` gives until the page is freed, unless it has been charged already.
    pub fn charge_once(
        &self,
        charge: impl FnOnce() -> Result<PageCharge, OutOfMemory>,
    ) -> Result<(), OutOfMemory> {
        self.header().charge.try_call_once(charge).map(drop)
    }

    /// Whether this is known to be the only reference. It never is while the count is per-CPU.
    #[inline]
    pub fn is_unique(&self) -> bool {
        self.header().references.is_one()
    }

    #[inline]
    pub fn is_same(&self, other: &Page) -> bool {
        self.0 == other.0
    }

    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.header().bytes.as_ptr().cast()
    }

    /// The address of `len` bytes at `offset`. Panics if they leave the page.
    #[inline]
    pub fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= PAGE_SIZE && len <= PAGE_SIZE - offset, "range leaves the page");
        self.as_ptr().wrapping_add(offset)
    }

    /// Gives up the handle and keeps the reference, for a page-table entry to own.
    #[inline]
    pub fn into_raw(self) -> NonNull<PageHeader> {
        core::mem::ManuallyDrop::new(self).0
    }

    /// # Safety
    /// `header` came from [`Page::into_raw`], and that reference is taken back only once.
    #[inline]
    pub unsafe fn from_raw(header: NonNull<PageHeader>) -> Self {
        Self(header)
    }

    #[inline]
    fn header(&self) -> &PageHeader {
        // SAFETY: this reference keeps the header alive.
        unsafe { self.0.as_ref() }
    }
}

impl Clone for Page {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: this is a reference, and any thread may free a page.
        unsafe { Count::increment(self.0.cast(), free) };
        Self(self.0)
    }
}

impl Drop for Page {
    #[inline]
    fn drop(&mut self) {
        if self.header().references.decrement() {
            // SAFETY: this was the last reference.
            unsafe { free(self.0.cast()) }
        }
    }
}

/// # Safety
/// `references` is that of a page, and has just reached zero.
#[inline]
unsafe fn free(references: NonNull<Count>) {
    let header = references.cast::<PageHeader>();
    // SAFETY: the count is the first field of a header that came from the source, and nobody else can reach that now.
    unsafe {
        if (*header.as_ptr()).charge.is_completed() {
            (*header.as_ptr()).charge = Once::new();
        }
        source().free(header)
    }
}
