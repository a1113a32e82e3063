//! Persistent memory.

use core::ops::Range;

use escrow_sync::{PAGE_SIZE, Page};

pub const CACHE_LINE: usize = 64;

/// Memory that outlasts a power cut, behind caches that do not.
///
/// A store is durable once one thread has flushed its line and then fenced. Until then a cut may keep or
/// lose each aligned 8 bytes of it on their own. No method sleeps, and one that leaves the device panics.
pub trait PersistentMemory: Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    fn read(&self, offset: u64, into: &mut [u8]);

    fn write(&self, offset: u64, from: &[u8]);

    /// Stores 8 aligned bytes, little-endian, at one instant.
    fn write_word(&self, offset: u64, word: u64) {
        self.write(offset, &word.to_le_bytes());
    }

    /// Fills the first `len` bytes of `page`.
    fn read_page(&self, offset: u64, page: &Page, len: usize) {
        let bytes = &mut [0; PAGE_SIZE][..len];
        self.read(offset, bytes);
        page.write(0, bytes);
    }

    /// Stores the first `len` bytes of `page`.
    fn write_page(&self, offset: u64, page: &Page, len: usize) {
        let bytes = &mut [0; PAGE_SIZE][..len];
        page.read(0, bytes);
        self.write(offset, bytes);
    }

    /// Starts to write back the cache lines that hold these bytes.
    fn flush(&self, bytes: Range<u64>);

    /// Waits for the flushes that this thread has started.
    fn fence(&self);
}
