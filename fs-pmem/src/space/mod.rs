//! Space. None of this is on the device: what no committed entry leads to is free, so a crash leaks nothing.

mod pools;
mod reservations;

pub use pools::{Pages, Pools};
pub use reservations::{Reservations, SpaceUsed, max_inodes, max_log_pages, memory_to_commit};
