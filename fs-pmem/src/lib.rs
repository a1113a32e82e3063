//! A file system for persistent memory, after NOVA with segment range locks.
//!
//! Each inode is a log of entries, and is what its *marked* entries add up to. File data is never
//! overwritten: an entry points to fresh pages. Reads go through an index in DRAM, which mounting rebuilds
//! from the logs, as it does the map of free pages. `docs/pmem.md` has the format and the protocols.
//!
//! Locks, outermost first. Those that sleep: `appenders` of each inode in ascending order, `journal`,
//! `cleaner`. Those that spin: one inode's `data`, its `index` or `log`, then a pool or `reservations`.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod commit;
mod error;
mod file_system;
mod format;
mod index;
mod inodes;
mod journal;
mod log;
mod log_cleaner;
mod mount;
mod nvdimm;
mod plan;
mod space;
mod two_phase;
mod verify;
mod write_through;

use core::sync::atomic::AtomicBool;

pub use error::MountError;
use escrow_sync::{Mutex, Once, SpinLock};
pub use format::{SMALLEST_DEVICE, format};
pub use mount::Options;
pub use nvdimm::Fence;
pub use two_phase::recovery_participant;

/// A mounted file system.
pub struct Pmem {
    nvdimm: nvdimm::Nvdimm,
    geometry: format::Geometry,
    inodes: inodes::Inodes,
    pools: space::Pools,
    reservations: SpinLock<space::Reservations>,
    journal: Mutex<journal::Journal>,
    /// One log is cleaned at a time, so the page that a small one takes meanwhile is kept back only once.
    cleaner: Mutex<()>,
    /// Set by the first write since mounting, which clears the clean-unmount word.
    written: Once<()>,
    read_only: AtomicBool,
}

impl Pmem {
    /// Makes every later commit unsafe. It is the control of the crash trials, which must then fail.
    pub fn omit_fence(&mut self, fence: Fence) {
        self.nvdimm.omitted = Some(fence);
    }
}
