//! Scratch files for disk images.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// A file with no name, so it goes when the process does, even if that is killed or never drops it. A file system
/// that is not unmounted is never dropped, and nor is its disk: its superblock and its dirty inodes hold each other.
pub struct Scratch {
    pub file: File,
    path: PathBuf,
}

impl Scratch {
    /// In memory where there is some, since the tools flush often.
    pub fn new() -> Self {
        let file = tempfile::tempfile_in("/dev/shm").or_else(|_| tempfile::tempfile()).unwrap();
        Self { path: format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into(), file }
    }

    /// Other programs can open it too.
    pub fn path(&self) -> &Path {
        &self.path
    }
}
