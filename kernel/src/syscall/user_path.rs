//! The ways in which calls name a file.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::{Context, Path};
use linux_raw_sys::general as linux;

use super::signature::Text;
use crate::Result;
use crate::file::{Fd, OpenFile};
use crate::process::Caller;

/// The working directory, in place of a descriptor.
pub const HERE: Fd = linux::AT_FDCWD;
pub const NO_FOLLOW: u32 = linux::AT_SYMLINK_NOFOLLOW;
pub const EMPTY_PATH: u32 = linux::AT_EMPTY_PATH;

pub struct Target<'a> {
    caller: &'a Caller,
    /// Where a relative path starts, if not at the working directory.
    start: Option<Arc<OpenFile>>,
    /// With none, the call is on `start` itself.
    pub bytes: Option<Vec<u8>>,
    pub follow: bool,
}

impl<'a> Target<'a> {
    #[inline]
    pub fn path(&self) -> Path<'_> {
        let start = self.start.as_ref().map_or(&self.caller.fs.directory, |file| &file.handle);
        Path { start, bytes: self.bytes.as_deref() }
    }

    /// Even through a descriptor for the committed version, a change goes into the transaction.
    pub fn context_for_changes(&self) -> Context<'a> {
        self.caller.context()
    }

    #[inline]
    pub fn context(&self) -> Context<'a> {
        match (&self.start, &self.bytes) {
            (Some(file), None) => file.context(self.caller),
            _ => self.caller.context(),
        }
    }

    /// Of `flags` it heeds `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH`.
    #[inline]
    pub(super) fn at(caller: &'a Caller, dir: Fd, path: Text, flags: u32) -> Result<Self> {
        let bytes =
            Some(caller.read_string(path.0, linux::PATH_MAX as usize)?).filter(|bytes| !bytes.is_empty());
        let start = match bytes.as_deref() {
            None if flags & EMPTY_PATH == 0 => return Err(Errno::ENOENT),
            Some([b'/', ..]) => None,
            _ => (dir != HERE).then(|| caller.file_or_path(dir)).transpose()?,
        };
        Ok(Self { caller, start, bytes, follow: flags & NO_FOLLOW == 0 })
    }

    #[inline]
    pub(super) fn of(caller: &'a Caller, file: Arc<OpenFile>) -> Self {
        Self { caller, start: Some(file), bytes: None, follow: false }
    }
}
