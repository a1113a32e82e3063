//! What there is one of: the file tree.

mod cmdline;

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_fs_api::{Ino, Kind};
use escrow_hal::user::Vdso;
use escrow_txn::Domain;
use escrow_vfs::{Handle, Node, Synthetic, Vfs};
use spin::Once;

pub use self::cmdline::Options;
use crate::process::Caller;

pub const RELEASE: &str = concat!("6.1.0-escrow-", env!("CARGO_PKG_VERSION"));

pub struct System {
    pub options: Options,
    pub vfs: Vfs,
    pub vdso: Vdso,
    /// A tmpfs that is mounted nowhere, for pipes and other files with no name.
    pub nameless: Handle,
}

static SYSTEM: Once<System> = Once::new();

pub fn install(system: System) -> &'static System {
    SYSTEM.call_once(|| system)
}

#[inline]
pub fn get() -> &'static System {
    SYSTEM.get().expect("the system is set up before any program runs")
}

#[inline]
pub fn vfs() -> &'static Vfs {
    &get().vfs
}

#[inline]
pub fn domain() -> &'static Domain {
    &vfs().domain
}

/// A number for [`nameless_node`]. It is above those of the files that the same tmpfs holds.
pub fn nameless_ino() -> Ino {
    static NEXT: AtomicU64 = AtomicU64::new(1 << 31);
    NEXT.fetch_add(1, Relaxed)
}

/// An inode for a pipe or the like, which belongs to the caller.
pub fn nameless_node(caller: &Caller, ino: Ino, kind: Kind, source: Arc<dyn Synthetic>) -> Handle {
    let (uid, gid) = (caller.credentials.user.files, caller.credentials.group.files);
    Node { ino, kind, mode: 0o600, uid, gid, source }.into_handle(&get().nameless)
}
