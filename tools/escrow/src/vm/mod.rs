//! One boot of a guest: a [`Machine`] runs a [`Job`] to an [`Ending`]. No QEMU outlives the call.

mod background;
mod backtrace;
mod boot;
mod exec;
mod link;
mod log;
pub mod network;
mod profile;
mod qemu;
mod session;
mod terminal;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub use background::{Request, Server};
pub use exec::exec;
pub use profile::Profile;
pub use session::{run, serve};

use crate::BuiltIn;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Accelerator {
    /// KVM where it works, and otherwise emulation
    Auto,
    Kvm,
    /// Emulation
    Tcg,
}

/// Where a disk's writes go.
#[derive(Clone)]
pub enum Writes {
    Keep,
    Discard,
    /// The disk is read-only.
    Refuse,
    /// To the image, but its flushes stop at the host's cache. For copies that nobody will miss.
    KeepUnsynced,
    /// To the NBD server on this socket, which stands in for the image.
    Served(PathBuf),
}

#[derive(Clone)]
pub struct Disk {
    pub image: PathBuf,
    pub is_qcow2: bool,
    pub target: PathBuf,
    pub writes: Writes,
}

/// A file that the guest sees as persistent memory.
#[derive(Clone)]
pub struct Nvdimm {
    pub image: PathBuf,
    /// In bytes, and whole pages.
    pub size: u64,
    pub target: PathBuf,
}

#[derive(Clone)]
pub struct Share {
    pub dir: PathBuf,
    pub target: PathBuf,
    pub is_writable: bool,
}

#[derive(Clone)]
pub struct Machine {
    pub built_in: BuiltIn,
    /// Replaces the built-in kernel.
    pub kernel: Option<PathBuf>,
    /// An unpacked Linux kernel package, to boot in place of Escrow.
    pub linux: Option<PathBuf>,
    /// The first is the root.
    pub disks: Vec<Disk>,
    pub nvdimms: Vec<Nvdimm>,
    pub shares: Vec<Share>,
    /// With none it has only loopback.
    pub network: Option<network::Network>,
    pub cpus: u32,
    /// NUMA nodes. There are no more than CPUs.
    pub nodes: u32,
    /// In bytes.
    pub memory: u64,
    pub accelerator: Accelerator,
    pub icount: bool,
    pub kernel_args: Vec<String>,
    pub qemu_args: Vec<OsString>,
    pub show_log: bool,
    /// It has a screen and a keyboard, and the command runs on those.
    pub has_window: bool,
    /// The root disk's own `/sbin/init` is process 1.
    pub boots_system: bool,
}

#[derive(Clone, Default)]
pub struct Job {
    /// Empty for a shell.
    pub command: Vec<OsString>,
    /// Each is `NAME=value`.
    pub variables: Vec<OsString>,
    pub user: Option<String>,
    /// Counted from the launch.
    pub timeout: Option<Duration>,
    /// Kills QEMU this long after the command starts.
    pub power_cut: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Streams {
    /// The command gets the launcher's input, output, terminal and signals.
    Attached,
    /// It gets no input, and the end of its output is kept in [`Outcome::output`].
    Captured,
}

pub enum Ending {
    Exited(u8),
    /// The command did not start, or the disks did not close.
    Failed {
        status: u8,
        reason: String,
    },
    TimedOut,
    PowerCut,
    /// The kernel's message and its backtrace.
    Panicked(String),
}

pub struct Outcome {
    pub ending: Ending,
    pub output: Vec<u8>,
    /// From the command's start until QEMU ended.
    pub run_time: Duration,
    /// Empty unless the kernel was told to sample itself.
    pub profile: Profile,
}
