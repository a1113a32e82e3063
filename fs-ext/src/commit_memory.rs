//! The memory that a commit takes: a fixed buffer, and a few bytes of index for each change.
//!
//! | Of the buffer | Holds |
//! |---|---|
//! | 1/4 | The pending commit's changed blocks |
//! | 1/4 | The least that the cache keeps |
//! | 1/8 | Pages on their way to the disk |
//! | 1/16 | One read, as pages and as blocks |
//! | 1/16 | Bitmaps that are loaded for the allocator |
//! | 1/4 | One of: the edits of a map, a batch of tags, the old blocks of a disk with no journal |

use escrow_fs_api::{ChangeCounts, Usage};
use escrow_sync::{PAGE_SIZE, memory};

use crate::format::geometry::Geometry;

fn pages() -> usize {
    (memory::total() / 128 / PAGE_SIZE).clamp(128, 2048)
}

pub fn pending_blocks() -> usize {
    pages() / 4
}

/// A full pending commit spills its logged blocks if it has this many. Otherwise the fresh ones make way.
pub fn blocks_to_spill() -> usize {
    pending_blocks() * 3 / 4
}

/// How many blocks the cache may hold when memory is short, and when it is not.
pub fn cache_blocks(block_size: usize) -> (usize, usize) {
    (pages() / 4, (memory::total() / 4 / block_size).clamp(pages() / 4, 57_344))
}

pub fn batch_pages() -> usize {
    pages() / 8
}

pub fn read_blocks() -> usize {
    (pages() / 32).min(32)
}

/// For each of the two pools.
pub fn bitmaps() -> usize {
    pages() / 32
}

/// How many pages get their blocks together, and how many runs enter a map together.
pub fn runs() -> usize {
    pages().min(1024)
}

pub fn tags() -> usize {
    pages() * 32
}

/// The buffer, plus three bits for each block of the disk, which no [`ChangeCounts`] covers: for the blocks freed,
/// the bitmaps in use, and the inner nodes of indexes and maps in the log.
pub fn working_memory(geometry: &Geometry) -> usize {
    let buffer = pages() * PAGE_SIZE;
    buffer + (3 * geometry.blocks / 8 + 768 * u64::from(geometry.groups)).min(buffer as u64) as usize
}

/// A block's place in the log, and a run in a set of numbers, with the heap's rounding.
const LOGGED: u64 = 24;
const RUN: u64 = 8;
/// Its usage, its place in the order, its table block and its number. As an orphan it is listed, has moved, and
/// changes the table block of its neighbour.
const INODE: u64 = size_of::<Usage>() as u64 + 4 + LOGGED + RUN + (16 + RUN + LOGGED);
/// Its last block or its `..`, a shared block of attributes, the root of its index, and a leaf of its map.
const STORED_INODE: u64 = INODE + 4 * LOGGED + 2 * RUN;
/// Its place in the order, and its leaf.
const NAME: u64 = 12 + LOGGED;
/// The record of a staged page whose blocks are apart, and its ticket.
const SCATTERED_PAGE: u64 = 112 + 24;

pub fn memory_to_commit(geometry: &Geometry, counts: &ChangeCounts) -> usize {
    let per_page = geometry.blocks_per_page();
    let page = LOGGED + (per_page + 1) * RUN + if per_page > 1 { SCATTERED_PAGE } else { 0 };
    let terms = [
        (counts.new_inodes, INODE),
        (counts.changed_inodes, STORED_INODE),
        (counts.new_names, NAME + RUN),
        (counts.changed_names, NAME),
        (counts.new_directories, RUN),
        (counts.external_blocks, RUN),
        (counts.pages + counts.split_extents, page),
    ];
    terms.iter().fold(0u64, |sum, &(count, bytes)| sum.saturating_add(count.saturating_mul(bytes))) as usize
}
