//! The table of character devices, and the type `devtmpfs`: a tmpfs that starts with a node for every device.

mod hvc;
mod kmsg;
mod mem;

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_fs_api::{Device, Kind};
use escrow_vfs::{Context, Handle, NewNode, Path};
pub use mem::{is_zero, read_random};

use self::hvc::Hvc;
use self::mem::Memory;
use super::types::FileSystemType;
use super::{bdev, tmpfs};
use crate::drivers::devices;
use crate::file::{FileOps, OpenFile, OpenFlags, fd_table};
use crate::process::Caller;
use crate::{Result, block, system, tty};

pub(super) const MISC_MAJOR: u32 = 10;
const CONSOLE: Device = Device { major: 5, minor: 1 };

type Open = fn(&Caller, OpenFlags) -> Result<Box<dyn FileOps>>;

/// Name, number, mode.
static DEVICES: &[(&str, Device, u16, Open)] = &[
    ("null", Device { major: 1, minor: 3 }, 0o666, |_, _| Ok(Box::new(Memory::Null))),
    ("zero", Device { major: 1, minor: 5 }, 0o666, |_, _| Ok(Box::new(Memory::Zero))),
    ("full", Device { major: 1, minor: 7 }, 0o666, |_, _| Ok(Box::new(Memory::Full))),
    ("random", Device { major: 1, minor: 8 }, 0o666, |_, _| Ok(Box::new(Memory::Random))),
    ("urandom", Device { major: 1, minor: 9 }, 0o666, |_, _| Ok(Box::new(Memory::Random))),
    ("kmsg", Device { major: 1, minor: 11 }, 0o644, kmsg::open),
    ("tty", Device { major: 5, minor: 0 }, 0o666, tty::job_control::open_own),
    ("tty1", tty::vt::DEVICE, 0o600, tty::vt::open),
    ("ptmx", tty::devpts::PTMX, 0o666, |caller, _| {
        tty::pty::open_master(caller, tty::devpts::at_dev_pts(caller)?)
    }),
    ("console", CONSOLE, 0o600, tty::console::open),
    ("ttyS0", tty::serial::DEVICE, 0o600, tty::serial::open),
    ("loop-control", bdev::loop_ioctl::CONTROL, 0o660, bdev::loop_ioctl::open_control),
    ("hvc0", Device { major: 229, minor: 0 }, 0o600, |_, _| {
        Ok(Box::new(Hvc(devices().console.clone().ok_or(Errno::ENXIO)?)))
    }),
];

pub fn open(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if node.device.major == tty::devpts::SLAVE_MAJOR {
        return tty::devpts::open_slave(caller, node, flags);
    } else if let Some(instance) = tty::devpts::of_ptmx(node) {
        return tty::pty::open_master(caller, instance);
    }
    let (.., open) = DEVICES.iter().find(|known| known.1 == node.device).ok_or(Errno::ENXIO)?;
    open(caller, flags)
}

/// The name, number and mode of each character device that the machine has.
pub(super) fn char_devices() -> impl Iterator<Item = (&'static str, Device, u16)> {
    let all = DEVICES.iter().map(|&(name, device, mode, _)| (name, device, mode));
    all.filter(|&(name, ..)| name != "hvc0" || devices().console.is_some())
}

pub(super) static TYPE: FileSystemType = FileSystemType {
    name: "devtmpfs",
    needs_device: false,
    options: tmpfs::OPTIONS,
    open: |request| {
        let root = request.new_superblock(tmpfs::source(request, 0o755))?;
        // Nobody else can reach it yet, so its first nodes need be in no transaction.
        populate(&request.caller.context().outside(), &root).map(|()| root)
    },
};

/// Makes a node for every device in `directory`.
fn populate(context: &Context<'_>, directory: &Handle) -> Result<()> {
    let make = |name: &str, kind, device, mode| {
        context.create(Path::new(directory, name.as_bytes()), NewNode::Special(kind, device), mode)
    };
    for (name, device, mode) in char_devices() {
        make(name, Kind::CharDevice, device, mode)?;
    }
    block::all().iter().try_for_each(|device| bdev::nodes::create(context, directory, device))
}

pub fn open_console_as_stdio(caller: &Caller) -> Result<()> {
    let path = Path::new(&system::get().anon_fs, b"console");
    let handle = caller.context().create(path, NewNode::Special(Kind::CharDevice, CONSOLE), 0o600)?;
    let console = Arc::new(OpenFile::new(
        caller,
        handle,
        OpenFlags::READ_WRITE,
        Some(tty::console::open(caller, OpenFlags::READ_WRITE)?),
    ));
    (0..3).try_for_each(|fd| fd_table::install_at(caller, fd, console.clone(), false))
}
