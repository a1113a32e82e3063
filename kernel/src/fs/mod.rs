//! The file systems that the kernel itself provides, and the table of all types.

pub mod devfs;
pub mod inotify;
pub mod procfs;
pub mod types;
