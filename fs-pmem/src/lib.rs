//! A file system for persistent memory, after NOVA with segment range locks.
//!
//! Each inode is a log of entries, and is what its *marked* entries add up to. File data is never
//! overwritten: an entry points to fresh pages. Reads go through an index in DRAM, which mounting rebuilds
//! from the logs, as it does the map of free pages. `docs/pmem.md` has the format and the protocols.
//!
//! Locks, outermost first. Those that sleep: `appenders` of each inode in ascending order, `journal`,
//! `cleaner`. Those that spin: one inode's `data`, its `index` or `log`, then a pool or `room`.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod clean;
mod commit;
mod error;
mod format;
mod index;
mod inodes;
mod journal;
mod log;
mod medium;
mod mount;
mod overwrite;
mod plan;
mod space;
mod store;
mod together;
mod verify;

use core::sync::atomic::AtomicBool;

pub use error::MountError;
use escrow_sync::{Mutex, Once, SpinLock};
pub use format::{SMALLEST_DEVICE, format};
pub use medium::Fence;
pub use mount::Options;
pub use together::member;

/// A mounted file system.
pub struct Pmem {
    medium: medium::Medium,
    geometry: format::Geometry,
    inodes: inodes::Inodes,
    pools: space::Pools,
    room: SpinLock<space::Room>,
    journal: Mutex<journal::Journal>,
    /// One log is cleaned at a time, so the page that a small one takes meanwhile is kept back only once.
    cleaner: Mutex<()>,
    /// Set by the first write since mounting, which breaks the seal.
    written: Once<()>,
    read_only: AtomicBool,
}

impl Pmem {
    /// Makes every later commit unsafe. It is the control of the crash trials, which must then fail.
    pub fn omit_fence(&mut self, fence: Fence) {
        self.medium.omitted = Some(fence);
    }
}
