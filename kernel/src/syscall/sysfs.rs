//! `sysfs` and `ustat`, System V's ways to ask about file systems.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use crate::fs::types::TYPES;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, system};

/// Gives the index of a type, the name at an index, or the number of types.
pub fn sysfs(caller: &mut Caller, option: u32, argument: u64, into: u64) -> Result<usize> {
    match option {
        1 => {
            let name = caller.read_string(argument, linux::PATH_MAX as usize)?;
            TYPES.iter().position(|kind| kind.name.as_bytes() == name).ok_or(Errno::EINVAL)
        }
        2 => {
            let name = TYPES.get(argument as u32 as usize).ok_or(Errno::EINVAL)?.name;
            caller.write_bytes(into, &[name.as_bytes(), b"\0"].concat()).map(|()| 0)
        }
        3 => Ok(TYPES.len()),
        _ => Err(Errno::EINVAL),
    }
}

/// It writes the free blocks, the free inodes, and two names that are always empty.
pub fn ustat(caller: &mut Caller, device: u32, into: Pointer<[u64; 4]>) -> Result<()> {
    let device =
        escrow_fs_api::Device { major: device >> 8 & 0xfff, minor: device & 0xff | device >> 12 & !0xff };
    let free = system::vfs().superblock_of(device, caller.tx()).ok_or(Errno::EINVAL)?.statistics();
    caller.write(into, &[free.free_blocks.min(i32::MAX as u64), free.free_inodes, 0, 0])
}
