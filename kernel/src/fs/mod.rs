//! The file systems that the kernel itself provides, and the table of all types.

pub mod bdev;
pub mod cgroupfs;
pub mod coredump;
pub mod devfs;
mod devpts;
mod disk;
pub mod inotify;
mod kernfs;
pub mod mount;
pub mod mount_context;
mod mqueue;
pub mod nsfs;
mod options;
pub mod procfs;
pub mod sysfs;
pub mod syslog;
mod tmpfs;
pub mod types;
mod v9fs;

use alloc::boxed::Box;

use escrow_vfs::Handle;

use self::nsfs::NamespaceFile;
use crate::Result;
use crate::file::{FileOps, OpenFlags};
use crate::process::Caller;

/// Opens a regular file that the kernel makes up.
pub fn open_synthetic(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if let Some(node) = sysfs::Kobject::of(handle) {
        return node.open(caller, flags);
    } else if handle.sb.holds_objects {
        return crate::ipc::mqueue::open_file(caller, handle);
    }
    match NamespaceFile::of(handle) {
        Some(file) => Ok(Box::new(file.clone())),
        None => cgroupfs::open(caller, handle, flags).unwrap_or_else(|| kernfs::open(caller, handle, flags)),
    }
}
