//! Short forms of the calls on file handles.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::FromRawFd;

use libc::{AT_FDCWD, SYS_name_to_handle_at, SYS_open_by_handle_at};

use crate::sys::Errno;
use crate::{sys, try_sys};

/// `struct file_handle`, with room for 16 bytes.
pub type Handle = [u32; 6];

pub fn handle_of(path: &CStr, flags: i32) -> Handle {
    let (mut handle, mut mount_id) = ([16, 0, 0, 0, 0, 0], [0]);
    sys!(SYS_name_to_handle_at, AT_FDCWD, path, handle.as_mut_ptr(), mount_id.as_mut_ptr(), flags);
    handle
}

/// On the mount of the working directory.
pub fn open_handle(handle: &Handle, flags: i32) -> Result<File, Errno> {
    // SAFETY: the call has just returned it, so nothing else owns it.
    try_sys!(SYS_open_by_handle_at, AT_FDCWD, handle, flags).map(|fd| unsafe { File::from_raw_fd(fd as i32) })
}
