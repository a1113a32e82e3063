//! The data of regular files: versioned by page, conflicting by byte range.

mod backing;
mod content;
mod copy_range;
mod fallocate;
mod io_buffer;
mod large_io;
mod mmap;
mod page_cache;
mod parallel_write;
mod position;
mod read;
mod readahead;
mod seals;
mod seek_hole;
mod shift;
mod stage;
mod unwritten;
mod write;
mod write_plan;
mod write_through;
mod writeback;

pub(crate) use content::{Content, MappedFiles, SIZE, size_of};
use escrow_sync::PAGE_SIZE;
pub use fallocate::Allocation;
pub use io_buffer::{Incoming, MAX_ATOMIC_IO, Outgoing};
pub use large_io::Sink;
pub use mmap::Mapper;
pub use position::{At, Position, Whence};
pub use seals::Seals;
pub(crate) use writeback::HeldPages;

const PAGE: u64 = PAGE_SIZE as u64;

/// The indexes of the pages that `bytes` touches.
fn pages_of(bytes: &core::ops::Range<u64>) -> core::ops::Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE..bytes.end.div_ceil(PAGE) }
}

/// The part of page `index` that `bytes` covers.
fn part_of(index: u64, bytes: &core::ops::Range<u64>) -> core::ops::Range<usize> {
    let start = index * PAGE;
    bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(PAGE) as usize
}
