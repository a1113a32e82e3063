//! The file systems that the kernel itself provides, and the table of all types.

pub mod devfs;
mod devpts;
mod disk;
pub mod inotify;
pub mod mount;
mod options;
pub mod procfs;

mod tmpfs;
mod types;
mod v9fs;
