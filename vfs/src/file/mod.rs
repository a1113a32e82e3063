//! The data of regular files: versioned by page, conflicting by byte range.

mod allocate;
mod buffer;
mod cache;
mod content;
mod copy;
mod dirty;
mod holes;
mod large;
mod mapping;
mod overwrite;
mod pages;
mod plan;
mod position;
mod read;
mod stage;
mod write;
mod write_through;

pub use allocate::Allocation;
pub use buffer::{Incoming, MAX_ATOMIC_IO, Outgoing};
pub(crate) use content::{Content, MappedFiles, SIZE, size_of};
pub(crate) use dirty::HeldPages;
use escrow_sync::PAGE_SIZE;
pub use large::Sink;
pub use mapping::Mapper;
pub use position::{At, Position, Whence};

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
