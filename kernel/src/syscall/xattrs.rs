//! Calls on extended attributes. Each comes for a path, for a link itself, and for a descriptor.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::XattrMode;
use linux_raw_sys::general as linux;

use super::signature::Text;
use super::user_path::{HERE, NO_FOLLOW, Target};
use crate::Result;
use crate::file::Fd;
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, FileCapabilities};

macro_rules! three_ways {
    ($work:ident($($argument:ident: $type:ty),*) -> $value:ty: $by_path:ident $by_link:ident $by_fd:ident) => {
        pub fn $by_path(caller: &mut Caller, path: Text, $($argument: $type),*) -> Result<$value> {
            $work(caller, &Target::at(caller, HERE, path, 0)?, $($argument),*)
        }

        pub fn $by_link(caller: &mut Caller, path: Text, $($argument: $type),*) -> Result<$value> {
            $work(caller, &Target::at(caller, HERE, path, NO_FOLLOW)?, $($argument),*)
        }

        pub fn $by_fd(caller: &mut Caller, fd: Fd, $($argument: $type),*) -> Result<$value> {
            $work(caller, &Target::of(caller, caller.file(fd)?), $($argument),*)
        }
    };
}

three_ways!(set(name: Text, value: Pointer<u8>, len: usize, flags: u32) -> (): setxattr lsetxattr fsetxattr);
three_ways!(get(name: Text, buffer: u64, room: usize) -> usize: getxattr lgetxattr fgetxattr);
three_ways!(list(buffer: u64, room: usize) -> usize: listxattr llistxattr flistxattr);
three_ways!(remove(name: Text) -> (): removexattr lremovexattr fremovexattr);

fn read_name(caller: &Caller, name: Text) -> Result<Vec<u8>> {
    match caller.read_string(name.0, linux::XATTR_NAME_MAX as usize + 1) {
        Err(Errno::ENAMETOOLONG) => Err(Errno::ERANGE),
        Ok(name) if name.is_empty() => Err(Errno::ERANGE),
        outcome => outcome,
    }
}

/// With no room the program is asking for the length.
fn hand_over(caller: &Caller, bytes: &[u8], buffer: u64, room: usize) -> Result<usize> {
    match room {
        0 => Ok(bytes.len()),
        _ if room < bytes.len() => Err(Errno::ERANGE),
        _ => caller.write_bytes(buffer, bytes).map(|()| bytes.len()),
    }
}

fn set(
    caller: &Caller,
    target: &Target<'_>,
    name: Text,
    value: Pointer<u8>,
    len: usize,
    flags: u32,
) -> Result<()> {
    let mode = match flags {
        0 => XattrMode::Set,
        linux::XATTR_CREATE => XattrMode::Create,
        linux::XATTR_REPLACE => XattrMode::Replace,
        _ => return Err(Errno::EINVAL),
    };
    let name = read_name(caller, name)?;
    if len > linux::XATTR_SIZE_MAX as usize {
        return Err(Errno::E2BIG);
    }
    let _charge = caller.charge_for_call(len)?;
    let value = caller.read_array(value, len)?;
    if name == Capabilities::XATTR {
        FileCapabilities::parse(&value)?;
    }
    caller.context().set_xattr(target.path(), target.follow, &name, Some(&value), mode)
}

fn get(caller: &Caller, target: &Target<'_>, name: Text, buffer: u64, room: usize) -> Result<usize> {
    hand_over(
        caller,
        &target.context().get_xattr(target.path(), target.follow, &read_name(caller, name)?)?,
        buffer,
        room,
    )
}

fn list(caller: &Caller, target: &Target<'_>, buffer: u64, room: usize) -> Result<usize> {
    hand_over(caller, &target.context().list_xattrs(target.path(), target.follow)?, buffer, room)
}

fn remove(caller: &Caller, target: &Target<'_>, name: Text) -> Result<()> {
    caller.context().set_xattr(
        target.path(),
        target.follow,
        &read_name(caller, name)?,
        None,
        XattrMode::Replace,
    )
}
