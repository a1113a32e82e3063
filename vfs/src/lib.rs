//! Superblocks, dentries, inodes, mounts, the page cache and permissions.
//!
//! Every operation is a method of [`Context`], written once for use in a transaction or outside. It
//! changes only memory, having first reserved the space and the memory to store the change. Write-back later takes
//! a consistent snapshot of all that has changed on a file system, and hands it over as a change set.
//!
//! [`escrow_sync::Rank`] has the lock order.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod acl;
mod changes;
mod commit;
mod context;
mod dcache;
mod directory;
mod export;
mod file;
mod inode;
mod memcg;
mod mount;
mod ops;
mod path;
mod permission;
pub mod protected;
mod reclaim;
mod reservation;
mod superblock;
mod synthetic;
mod tmpfs;
mod transaction;

mod walk;
mod watch;
mod writeback;

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, AtomicU64};

pub use changes::{ChangeList, PathOrder};
pub use context::Context;
pub use dcache::ReplicaSummary;
use escrow_abi::Errno;
pub use escrow_fs_api as fs_api;
use escrow_sync::{CachePadded, Once};
use escrow_txn::Domain;
pub use export::FileId;
pub use file::{Allocation, At, Incoming, MAX_ATOMIC_IO, Mapper, Outgoing, Position, Seals, Sink, Whence};
pub use inode::{Handle, Inode};
pub use memcg::{MemoryController, Payer};
pub use mount::{
    DetachedTree, Mount, MountAttributes, MountChange, MountEvents, MountFlags, MountInfo, MountNamespace,
    PropagationType, Reconfiguration,
};
pub use ops::{Listed, NewNode, OpenOptions, RenameMode, SetTime, Stat, XattrMode};
pub use permission::{Credentials, IdKind, IdMapping, Rights};
pub use superblock::{Capacity, Source, Superblock, SuperblockOptions};
pub use synthetic::{Link, Node, Synthetic};
pub use tmpfs::{Tmpfs, TmpfsOptions};
pub use transaction::VfsTransaction;
pub use walk::{Confinement, Path};
pub use watch::{Event, Events, Watch, Watcher};

pub type Result<T> = core::result::Result<T, Errno>;

/// All superblocks and mounts, and the transactions on it.
#[derive(Default)]
pub struct Vfs {
    pub domain: Domain,
    dcache: Arc<dcache::Dcache>,
    mount_table: Arc<mount::MountTable>,
    superblocks: superblock::Superblocks,
    pub steps: Steps,
    pub memory_controller: Once<&'static dyn MemoryController>,
    windows: directory::Windows,
    shrinker: reclaim::Shrinker,
    backlog: watch::Backlog,
    /// Counts evictions of names and inodes. Every call depends on it, since an object that is loaded
    /// again is a new one, whose changes a call that saw the old one would miss.
    evictions: AtomicU64,

    /// Numbers the renames, for watchers to pair their halves.
    renames: CachePadded<AtomicU32>,
}

/// The most that is done in one step. Larger work takes another path, which tests make common by lowering these.
pub struct Steps {
    /// Of a read, a write or a copy: whole pages, and at most [`MAX_ATOMIC_IO`].
    pub bytes: usize,
    /// The names that a commit puts in the dcache.
    pub names: usize,
}

impl Default for Steps {
    fn default() -> Self {
        Self { bytes: MAX_ATOMIC_IO, names: 64 }
    }
}
