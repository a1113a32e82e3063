//! ext2, ext3 and ext4 with the JBD2 journal, over a block device.
//!
//! Readers see the last committed state, through a [`block_view::BlockView`]. A commit builds its changes apart from
//! that state, in a [`write::PendingCommit`], makes them durable as one journal transaction, and only then
//! publishes them. `docs/storage.md` has the protocol.
//!
//! Locks, outermost first: `writer`, `journal`, `published`, then any one spin lock.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod block_view;
mod buffer_cache;
mod commit_memory;
mod dir;
mod disk;
mod error;
mod file;
mod file_system;
mod format;
mod in_doubt;
mod journal;
mod map;
mod mount;
mod space;
mod write;
mod xattr;

use alloc::string::String;
use alloc::sync::Arc;
use core::sync::atomic::AtomicBool;

pub use error::MountError;
use escrow_fs_api::BlockDevice;
use escrow_sync::{Mutex, RwLock};
pub use in_doubt::{recovery_participant, resolve_in_doubt};
pub use mount::{inspect, is_ext};

/// A mounted file system.
pub struct Ext {
    device: Arc<dyn BlockDevice>,
    volume: block_view::Volume,
    space: space::Space,
    read_only: AtomicBool,
    /// Shared for the length of a read. The writer takes it only to change where blocks are found.
    published: RwLock<()>,
    writer: Mutex<write::Writer>,
    /// Only the writer takes it.
    journal: Option<Mutex<journal::Journal>>,
    /// A commit or a checkpoint has failed part of the way, so what the disk holds is unknown.
    broken: AtomicBool,
}

impl Ext {
    /// The names of the features that make the disk read-only, if it has any.
    pub fn read_only_features(&self) -> Option<String> {
        self.volume.geometry.features.unwritable()
    }

    /// Makes every later commit unsafe, by leaving out the flush before its commit block. It is the control
    /// of the crash trials, which must then find torn states.
    pub fn omit_flush_before_commit(&self) {
        self.writer.lock().omits_first_flush = true;
    }

    fn view(&self) -> block_view::BlockView<'_> {
        self.volume.view(&*self.device)
    }
}

/// Seconds since the Unix epoch.
fn now() -> u64 {
    escrow_sync::machine::get().wall_clock().max(0) as u64 / 1_000_000_000
}
