//! Loop devices.

use std::fs::File;
use std::os::fd::AsRawFd;

use libc::SYS_ioctl;

use crate::sys::Errno;
use crate::{sys, try_sys};

pub const LOOP_CLR_FD: u32 = 0x4c01;
pub const LOOP_GET_STATUS64: u32 = 0x4c05;
pub const LOOP_SET_CAPACITY: u32 = 0x4c07;
const LOOP_CONFIGURE: u32 = 0x4c0a;
const LOOP_CTL_GET_FREE: u32 = 0x4c82;

pub const READ_ONLY: u64 = 1;
pub const AUTOCLEAR: u64 = 4;
pub const PARTSCAN: u64 = 8;

pub fn open_to_change(path: &str) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// The path of one that is attached to nothing.
pub fn free_loop() -> String {
    format!("/dev/loop{}", sys!(SYS_ioctl, &open_to_change("/dev/loop-control"), LOOP_CTL_GET_FREE))
}

pub fn configure(
    device: &File,
    file: &File,
    [offset, size_limit]: [u64; 2],
    flags: u64,
) -> Result<usize, Errno> {
    let mut config = [0u64; 38];
    (config[0], config[4], config[5], config[7]) = (file.as_raw_fd() as u64, offset, size_limit, flags << 32);
    try_sys!(SYS_ioctl, device, LOOP_CONFIGURE, &config)
}

/// A device for all of the file at `path`, which clears itself, and the device's own path.
pub fn attach(path: &str, flags: u64) -> (File, String) {
    let node = free_loop();
    let device = open_to_change(&node);
    configure(&device, &open_to_change(path), [0, 0], flags | AUTOCLEAR).unwrap();
    (device, node)
}
