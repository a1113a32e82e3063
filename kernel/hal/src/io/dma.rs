//! Memory that a device reads and writes.
//!
//! A device may change it at any moment, so it is only ever copied: no Rust reference to it exists.

use alloc::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

use escrow_sync::{PAGE_SIZE, Page, racy};

use super::{Word, word_at};
use crate::memory::physical_of_direct;

/// Enough for every structure of virtio.
const ALIGNMENT: usize = 16;

/// Up to a page of physically contiguous memory. An access that leaves it, or is not aligned, panics.
pub struct DmaBuffer {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it owns its bytes, and the CPU writes them only through `&mut self`.
unsafe impl Send for DmaBuffer {}
// SAFETY: as above.
unsafe impl Sync for DmaBuffer {}

/// Bytes as a device names them. They stay allocated for `'a`.
#[derive(Clone, Copy)]
pub struct DmaSlice<'a> {
    address: u64,
    len: usize,
    owner: PhantomData<&'a ()>,
}

impl DmaBuffer {
    /// It is zeroed, and aligned to 16 bytes. Like any small allocation it cannot fail.
    pub fn new(size: usize) -> Self {
        // The heap takes a block of up to a page from one frame, in the direct map.
        assert!((1..=PAGE_SIZE).contains(&size), "a DMA buffer lies within a page");
        let layout = Layout::from_size_align(size, ALIGNMENT).expect("the size is small");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| handle_alloc_error(layout)), layout }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut buffer = Self::new(bytes.len());
        buffer.write(0, bytes);
        buffer
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.layout.size()
    }

    #[inline]
    fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.size() && len <= self.size() - offset, "range leaves the buffer");
        self.start.as_ptr().wrapping_add(offset)
    }

    #[inline]
    pub fn slice(&self, range: Range<usize>) -> DmaSlice<'_> {
        DmaSlice::new(self.span(range.start, range.len()), range.len())
    }

    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: `span` checks the bounds, and no reference into the buffer exists to overlap.
        unsafe { racy::copy(into.as_mut_ptr(), self.span(offset, into.len()), into.len()) }
    }

    #[inline]
    pub fn write(&mut self, offset: usize, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { racy::copy(self.span(offset, from.len()), from.as_ptr(), from.len()) }
    }

    /// Reads a word in one access, as Linux's `READ_ONCE` does.
    #[inline]
    pub fn read_once<T: Word>(&self, offset: usize) -> T {
        // SAFETY: the word is aligned and within the buffer, and any bits are a `T`.
        unsafe { word_at::<T>(self.start.as_ptr(), self.size(), offset).read_volatile() }
    }

    #[inline]
    pub fn write_once<T: Word>(&mut self, offset: usize, value: T) {
        // SAFETY: the word is aligned and within the buffer.
        unsafe { word_at::<T>(self.start.as_ptr(), self.size(), offset).write_volatile(value) }
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout.
        unsafe { dealloc(self.start.as_ptr(), self.layout) }
    }
}

impl<'a> DmaSlice<'a> {
    #[inline]
    fn new(start: *const u8, len: usize) -> Self {
        Self { address: physical_of_direct(start), len, owner: PhantomData }
    }

    /// Part of a page, for a transfer with no copy. Panics if the range leaves the page.
    #[inline]
    pub fn of_page(page: &'a Page, range: Range<usize>) -> Self {
        Self::new(page.span(range.start, range.len()), range.len())
    }

    #[inline]
    pub fn address(&self) -> u64 {
        self.address
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.len
    }
}
