//! Calls on extended attributes. Each comes for a path, for a link itself, for a descriptor, and
//! for a path from a directory.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::XattrMode;
use linux_raw_sys::general as linux;
use zerocopy::FromBytes;

use super::require_only;
use super::signature::Text;
use super::user_path::{EMPTY_PATH, HERE, NO_FOLLOW, Target};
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
            $work(caller, &of_descriptor(caller, fd)?, $($argument),*)
        }
    };
}

three_ways!(set(name: Text, value: Pointer<u8>, len: usize, flags: u32) -> (): setxattr lsetxattr fsetxattr);
three_ways!(get(name: Text, buffer: u64, room: usize) -> usize: getxattr lgetxattr fgetxattr);
three_ways!(list(buffer: u64, room: usize) -> usize: listxattr llistxattr flistxattr);
three_ways!(remove(name: Text) -> (): removexattr lremovexattr fremovexattr);

/// With `AT_EMPTY_PATH` the descriptor must be open for more than its name, and the path may be null.
fn target_at(caller: &Caller, dir: Fd, path: Text, flags: u32) -> Result<Target<'_>> {
    require_only(flags, NO_FOLLOW | EMPTY_PATH)?;
    let named =
        (path.0 != 0 || flags & EMPTY_PATH == 0).then(|| Target::at(caller, dir, path, flags)).transpose()?;
    match named.filter(|target| target.bytes.is_some()) {
        Some(target) => Ok(target),
        None => Ok(Target::of(caller, caller.file(dir)?)),
    }
}

/// `struct xattr_args`, which may be followed by zeros: the value, its length, and flags.
fn read_arguments(caller: &Caller, arguments: Pointer<u8>, len: usize) -> Result<(u64, usize, u32)> {
    let bytes =
        if len > escrow_sync::PAGE_SIZE { Err(Errno::E2BIG) } else { caller.read_array(arguments, len) }?;
    let ([value, both], rest) = <[u64; 2]>::read_from_prefix(&bytes).map_err(|_| Errno::EINVAL)?;
    if rest.iter().all(|&byte| byte == 0) {
        Ok((value, both as u32 as usize, (both >> 32) as u32))
    } else {
        Err(Errno::E2BIG)
    }
}

pub fn setxattrat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    flags: u32,
    name: Text,
    arguments: Pointer<u8>,
    len: usize,
) -> Result<()> {
    let (value, len, mode) = read_arguments(caller, arguments, len)?;
    set(caller, &target_at(caller, dir, path, flags)?, name, Pointer::new(value), len, mode)
}

pub fn getxattrat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    flags: u32,
    name: Text,
    arguments: Pointer<u8>,
    len: usize,
) -> Result<usize> {
    let (buffer, room, 0) = read_arguments(caller, arguments, len)? else { return Err(Errno::EINVAL) };
    get(caller, &target_at(caller, dir, path, flags)?, name, buffer, room)
}

pub fn listxattrat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    flags: u32,
    buffer: u64,
    room: usize,
) -> Result<usize> {
    list(caller, &target_at(caller, dir, path, flags)?, buffer, room)
}

pub fn removexattrat(caller: &mut Caller, dir: Fd, path: Text, flags: u32, name: Text) -> Result<()> {
    remove(caller, &target_at(caller, dir, path, flags)?, name)
}

fn of_descriptor(caller: &Caller, fd: Fd) -> Result<Target<'_>> {
    let file = caller.file_or_path(fd)?;
    if file.is_path() && !file.ignores_transaction { Err(Errno::EBADF) } else { Ok(Target::of(caller, file)) }
}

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
    let mut value = caller.read_array(value, len)?;
    if name == Capabilities::XATTR {
        value = FileCapabilities::value_from_user(&caller.credentials.user_ns, &value)?;
    }
    caller.context().set_xattr(target.path(), target.follow, &name, Some(&value), mode)
}

fn get(caller: &Caller, target: &Target<'_>, name: Text, buffer: u64, room: usize) -> Result<usize> {
    let name = read_name(caller, name)?;
    let mut value = target.context().get_xattr(target.path(), target.follow, &name)?;
    if name == Capabilities::XATTR {
        value = FileCapabilities::value_to_user(&caller.credentials.user_ns, &value)?;
    }
    hand_over(caller, &value, buffer, room)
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
