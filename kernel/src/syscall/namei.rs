//! Calls that make, move, remove and follow names.

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Kind;
use escrow_vfs::{NewNode, RenameMode};
use linux_raw_sys::general as linux;

use super::require_only;
use super::signature::Text;
use super::stat::decode_device;
use super::user_path::Target;
use super::user_path::{EMPTY_PATH, HERE, NO_FOLLOW};
use crate::Result;
use crate::file::Fd;
use crate::process::Caller;

fn create(caller: &Caller, dir: Fd, path: Text, node: NewNode<'_>, mode: u16) -> Result<()> {
    let umask = if matches!(node, NewNode::Symlink(_)) { 0 } else { caller.fs.umask };
    caller.context().create_masked(Target::at(caller, dir, path, 0)?.path(), node, mode, umask).map(drop)
}

pub fn mkdir(caller: &mut Caller, path: Text, mode: u16) -> Result<()> {
    mkdirat(caller, HERE, path, mode)
}

pub fn mkdirat(caller: &mut Caller, dir: Fd, path: Text, mode: u16) -> Result<()> {
    create(caller, dir, path, NewNode::Directory, mode & 0o1777)
}

pub fn mknod(caller: &mut Caller, path: Text, mode: u16, device: u32) -> Result<()> {
    mknodat(caller, HERE, path, mode, device)
}

pub fn mknodat(caller: &mut Caller, dir: Fd, path: Text, mode: u16, device: u32) -> Result<()> {
    let node = match Kind::from_mode(mode.into()) {
        None if u32::from(mode) & linux::S_IFMT == 0 => NewNode::File,
        Some(Kind::File) => NewNode::File,
        Some(kind @ (Kind::CharDevice | Kind::BlockDevice)) => NewNode::Special(kind, decode_device(device)),
        Some(kind @ (Kind::Fifo | Kind::Socket)) => NewNode::Special(kind, Default::default()),
        Some(Kind::Directory) => return Err(Errno::EPERM),
        _ => return Err(Errno::EINVAL),
    };
    create(caller, dir, path, node, mode & 0o7777)
}

pub fn symlink(caller: &mut Caller, contents: Text, path: Text) -> Result<()> {
    symlinkat(caller, contents, HERE, path)
}

pub fn symlinkat(caller: &mut Caller, contents: Text, dir: Fd, path: Text) -> Result<()> {
    let contents = Target::at(caller, HERE, contents, 0)?.bytes.unwrap_or_default();
    create(caller, dir, path, NewNode::Symlink(&contents), 0o777)
}

pub fn link(caller: &mut Caller, old: Text, new: Text) -> Result<()> {
    linkat(caller, HERE, old, HERE, new, 0)
}

pub fn linkat(caller: &mut Caller, old_dir: Fd, old: Text, new_dir: Fd, new: Text, flags: u32) -> Result<()> {
    require_only(flags, linux::AT_SYMLINK_FOLLOW | EMPTY_PATH)?;
    if flags & EMPTY_PATH != 0 && !caller.credentials.has(Capabilities::DAC_READ_SEARCH) {
        return Err(Errno::ENOENT);
    }
    let (old, new) = (Target::at(caller, old_dir, old, flags)?, Target::at(caller, new_dir, new, 0)?);
    caller.context().link(old.path(), flags & linux::AT_SYMLINK_FOLLOW != 0, new.path())
}

pub fn unlink(caller: &mut Caller, path: Text) -> Result<()> {
    unlinkat(caller, HERE, path, 0)
}

pub fn rmdir(caller: &mut Caller, path: Text) -> Result<()> {
    unlinkat(caller, HERE, path, linux::AT_REMOVEDIR)
}

pub fn unlinkat(caller: &mut Caller, dir: Fd, path: Text, flags: u32) -> Result<()> {
    require_only(flags, linux::AT_REMOVEDIR)?;
    let (context, target) = (caller.context(), Target::at(caller, dir, path, 0)?);
    if flags == 0 { context.unlink(target.path()) } else { context.remove_directory(target.path()) }
}

pub fn rename(caller: &mut Caller, old: Text, new: Text) -> Result<()> {
    renameat2(caller, HERE, old, HERE, new, 0)
}

pub fn renameat(caller: &mut Caller, old_dir: Fd, old: Text, new_dir: Fd, new: Text) -> Result<()> {
    renameat2(caller, old_dir, old, new_dir, new, 0)
}

pub fn renameat2(
    caller: &mut Caller,
    old_dir: Fd,
    old: Text,
    new_dir: Fd,
    new: Text,
    flags: u32,
) -> Result<()> {
    let mode = match flags {
        0 => RenameMode::Replace,
        linux::RENAME_NOREPLACE => RenameMode::NoReplace,
        linux::RENAME_EXCHANGE => RenameMode::Exchange,
        _ => return Err(Errno::EINVAL),
    };
    caller.context().rename(
        Target::at(caller, old_dir, old, 0)?.path(),
        Target::at(caller, new_dir, new, 0)?.path(),
        mode,
    )
}

pub fn readlink(caller: &mut Caller, path: Text, buffer: u64, len: i32) -> Result<usize> {
    readlinkat(caller, HERE, path, buffer, len)
}

pub fn readlinkat(caller: &mut Caller, dir: Fd, path: Text, buffer: u64, len: i32) -> Result<usize> {
    if len <= 0 {
        return Err(Errno::EINVAL);
    }
    let target = Target::at(caller, dir, path, NO_FOLLOW | EMPTY_PATH)?;
    let no_link =
        |errno| if errno == Errno::EINVAL && target.bytes.is_none() { Errno::ENOENT } else { errno };
    let mut contents = target.context().read_link(target.path()).map_err(no_link)?;
    contents.truncate(len as usize);
    caller.write_bytes(buffer, &contents).map(|()| contents.len())
}
