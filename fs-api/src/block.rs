//! Disks.

use core::ops::Range;

use escrow_sync::Page;

use crate::Result;

pub const SECTOR_SIZE: usize = 512;

/// Part of a page, and its place on the disk. Offset and length are multiples of [`SECTOR_SIZE`].
#[derive(Clone)]
pub struct Transfer {
    pub disk_offset: u64,
    pub page: Page,
    pub range: Range<usize>,
}

impl Transfer {
    /// Whether `next` starts on the disk where this ends.
    pub fn precedes(&self, next: &Self) -> bool {
        self.disk_offset + self.range.len() as u64 == next.disk_offset
    }
}

/// A disk with a volatile write cache.
///
/// The transfers of one call do not overlap. The device merges neighbours that follow each other in the
/// slice, runs them in any order, and returns when all are done. Any failure is `EIO`.
pub trait BlockDevice: Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    fn is_read_only(&self) -> bool;

    fn read(&self, transfers: &[Transfer]) -> Result<()>;

    /// Until a later `flush` returns, a power cut may keep any subset of the sectors written.
    fn write(&self, transfers: &[Transfer]) -> Result<()>;

    fn flush(&self) -> Result<()>;
}
