//! Calls that make, move, remove and follow names.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Kind;
use escrow_vfs::{Handle, Listed, NewNode, Path, RenameMode};
use linux_raw_sys::general as linux;

use super::paths::{EMPTY_PATH, HERE, NO_FOLLOW};
use super::require_only;
use super::signature::Text;
use super::status::decode_device;
use crate::Result;
use crate::file::{Fd, OpenFlags};
use crate::process::Caller;

/// A listing gives no more than this at once, whatever room the program has.
const MAX_LISTING_LEN: usize = 1 << 20;
/// This much is always given, and is what the C library asks for. More is charged.
const FREE_LISTING_LEN: usize = 32 << 10;
/// The entries and their records take up to this many times the records' length.
const LISTING_OVERHEAD: usize = 8;
/// The inode number, the next position and the record's length.
const RECORD_HEADER_LEN: usize = 18;

pub fn open(caller: &mut Caller, path: Text, flags: u32, mode: u16) -> Result<Fd> {
    openat(caller, HERE, path, flags, mode)
}

pub fn creat(caller: &mut Caller, path: Text, mode: u16) -> Result<Fd> {
    open(caller, path, linux::O_CREAT | linux::O_WRONLY | linux::O_TRUNC, mode)
}

pub fn openat(caller: &mut Caller, dir: Fd, path: Text, flags: u32, mode: u16) -> Result<Fd> {
    let (target, flags) = (caller.target(dir, path, 0)?, OpenFlags::from_bits_truncate(flags));
    if flags.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE) {
        caller.require_free_descriptor()?;
    }
    caller.add_descriptor(caller.open(target.path(), flags, mode)?, flags)
}

fn create(caller: &Caller, dir: Fd, path: Text, node: NewNode<'_>, mode: u16) -> Result<()> {
    let umask = if matches!(node, NewNode::Symlink(_)) { 0 } else { caller.fs.umask };
    caller.context().create_masked(caller.target(dir, path, 0)?.path(), node, mode, umask).map(drop)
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
    let contents = caller.target(HERE, contents, 0)?.bytes.unwrap_or_default();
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
    let (old, new) = (caller.target(old_dir, old, flags)?, caller.target(new_dir, new, 0)?);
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
    let (context, target) = (caller.context(), caller.target(dir, path, 0)?);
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
        caller.target(old_dir, old, 0)?.path(),
        caller.target(new_dir, new, 0)?.path(),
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
    let target = caller.target(dir, path, NO_FOLLOW | EMPTY_PATH)?;
    let no_link =
        |errno| if errno == Errno::EINVAL && target.bytes.is_none() { Errno::ENOENT } else { errno };
    let mut contents = caller.context().read_link(target.path()).map_err(no_link)?;
    contents.truncate(len as usize);
    caller.write_bytes(buffer, &contents).map(|()| contents.len())
}

pub fn getcwd(caller: &mut Caller, buffer: u64, len: usize) -> Result<usize> {
    let mut path = caller.context().directory_path(&caller.fs.directory)?;
    path.push(0);
    if path.len() > len { Err(Errno::ERANGE) } else { caller.write_bytes(buffer, &path).map(|()| path.len()) }
}

fn enter(caller: &Caller, path: Text) -> Result<Handle> {
    caller.context().open_to_enter(caller.target(HERE, path, 0)?.path())
}

pub fn chdir(caller: &mut Caller, path: Text) -> Result<()> {
    let directory = enter(caller, path)?;
    caller.update_fs(|fs| fs.directory = directory.clone())
}

pub fn fchdir(caller: &mut Caller, fd: Fd) -> Result<()> {
    let directory = caller.context().open_to_enter(Path::of(&caller.file_or_path(fd)?.handle))?;
    caller.update_fs(|fs| fs.directory = directory.clone())
}

pub fn chroot(caller: &mut Caller, path: Text) -> Result<()> {
    let root = enter(caller, path)?;
    caller.credentials.require(Capabilities::SYS_CHROOT)?;
    caller.update_fs(|fs| fs.root = root.clone())
}

pub fn umask(caller: &mut Caller, mask: u16) -> Result<u16> {
    caller.update_fs(|fs| core::mem::replace(&mut fs.umask, mask & 0o777))
}

/// Its records end in the type.
pub fn getdents(caller: &mut Caller, fd: Fd, buffer: u64, len: u32) -> Result<usize> {
    list(caller, fd, buffer, len, |entry, rest| {
        rest[..entry.name.len()].copy_from_slice(&entry.name);
        rest[rest.len() - 1] = entry.kind as u8;
    })
}

/// Its records have the type before the name.
pub fn getdents64(caller: &mut Caller, fd: Fd, buffer: u64, len: u32) -> Result<usize> {
    list(caller, fd, buffer, len, |entry, rest| {
        rest[0] = entry.kind as u8;
        rest[1..][..entry.name.len()].copy_from_slice(&entry.name);
    })
}

fn list(caller: &Caller, fd: Fd, buffer: u64, len: u32, finish: fn(&Listed, &mut [u8])) -> Result<usize> {
    let record_len = |name: &[u8]| (RECORD_HEADER_LEN + name.len() + 2).next_multiple_of(8);
    let file = caller.file(fd)?;
    let context = file.context(caller);
    let len = (len as usize).min(MAX_LISTING_LEN);
    let charge =
        (len > FREE_LISTING_LEN).then(|| caller.charge(len * LISTING_OVERHEAD, Errno::ENOMEM).ok()).flatten();
    let room = if charge.is_some() { len } else { len.min(FREE_LISTING_LEN) };
    let entries = context.list(&file.handle, &file.position, room, record_len)?;
    let mut records = Vec::new();
    for entry in &entries {
        let (start, len) = (records.len(), record_len(&entry.name));
        records.extend(
            [entry.ino, entry.position + 1]
                .into_iter()
                .flat_map(u64::to_le_bytes)
                .chain((len as u16).to_le_bytes()),
        );
        records.resize(start + len, 0);
        finish(entry, &mut records[start + RECORD_HEADER_LEN..]);
        escrow_sync::cond_resched();
    }
    caller.write_bytes(buffer, &records).map(|()| records.len()).or_else(|errno| {
        entries
            .first()
            .map(|first| file.seek(caller, escrow_vfs::Whence::Start, first.position as i64))
            .transpose()?;
        Err(errno)
    })
}
