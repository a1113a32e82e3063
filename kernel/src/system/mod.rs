//! What there is one of: the command line, the log and the file tree.

mod cmdline;
pub mod printk;

use escrow_hal::user::Vdso;
use escrow_txn::Domain;
pub use escrow_txn::Sysctl;
use escrow_vfs::{Handle, Vfs};
use spin::Once;

pub use self::cmdline::Options;

pub const RELEASE: &str = concat!("6.1.0-escrow-", env!("CARGO_PKG_VERSION"));

pub struct System {
    pub options: Options,
    pub vfs: Vfs,
    pub vdso: Vdso,
    /// A tmpfs that is mounted nowhere, for pipes and other files with no name.
    pub anon_fs: Handle,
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
