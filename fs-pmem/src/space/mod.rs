//! Space. None of this is on the device: what no committed entry leads to is free, so a crash leaks nothing.

mod pools;
mod room;

pub use pools::{Pages, Pools};
pub use room::{Holding, Room, memory_to_commit, most_inodes, most_log_pages};
