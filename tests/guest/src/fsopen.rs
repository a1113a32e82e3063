//! Short forms of the calls that mount by way of descriptors.

use std::ffi::CStr;
use std::os::fd::{FromRawFd, OwnedFd};

use libc::{
    AT_FDCWD, MOVE_MOUNT_F_EMPTY_PATH, OPEN_TREE_CLONE, SYS_fsconfig, SYS_fsmount, SYS_fsopen, SYS_fspick,
    SYS_move_mount, SYS_open_tree,
};

use crate::mounts::Outcome;
use crate::sys::Errno;
use crate::{sys, try_sys};

pub const SET_FLAG: u32 = 0;
pub const SET_STRING: u32 = 1;
pub const CREATE: u32 = 6;
pub const RECONFIGURE: u32 = 7;

fn owned(fd: usize) -> OwnedFd {
    // SAFETY: a call has just returned it, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(fd as i32) }
}

pub fn fsopen(kind: &CStr) -> OwnedFd {
    owned(sys!(SYS_fsopen, kind, 0))
}

pub fn fspick(path: &CStr) -> Result<OwnedFd, Errno> {
    try_sys!(SYS_fspick, AT_FDCWD, path, 0).map(owned)
}

/// An empty `value` makes it a flag.
pub fn set(context: &OwnedFd, key: &CStr, value: &CStr) -> Outcome {
    match value.is_empty() {
        true => try_sys!(SYS_fsconfig, context, SET_FLAG, key).map(drop),
        false => try_sys!(SYS_fsconfig, context, SET_STRING, key, value).map(drop),
    }
}

pub fn command(context: &OwnedFd, command: u32) -> Outcome {
    try_sys!(SYS_fsconfig, context, command).map(drop)
}

pub fn fsmount(context: &OwnedFd, attributes: u64) -> Result<OwnedFd, Errno> {
    try_sys!(SYS_fsmount, context, 0, attributes).map(owned)
}

pub fn detached_tmpfs() -> OwnedFd {
    let context = fsopen(c"tmpfs");
    command(&context, CREATE).and_then(|()| fsmount(&context, 0)).unwrap()
}

pub fn clone_tree(path: &CStr, flags: i32) -> Result<OwnedFd, Errno> {
    try_sys!(SYS_open_tree, AT_FDCWD, path, OPEN_TREE_CLONE | flags as u32).map(owned)
}

pub fn attach(tree: &OwnedFd, target: &CStr) -> Outcome {
    try_sys!(SYS_move_mount, tree, c"", AT_FDCWD, target, MOVE_MOUNT_F_EMPTY_PATH).map(drop)
}
