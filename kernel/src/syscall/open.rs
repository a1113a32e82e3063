//! Calls that open a file by its path.

use escrow_abi::Errno;
use escrow_vfs::{Confinement, Context};
use linux_raw_sys::general as linux;

use super::signature::Text;
use super::user_path::HERE;
use super::user_path::Target;
use crate::Result;
use crate::file;
use crate::file::fd_table;
use crate::file::{Fd, OpenFlags};
use crate::mm::PAGE;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// `struct open_how`: the flags, the mode, and how to resolve the path.
type How = [u64; 3];

pub fn open(caller: &mut Caller, path: Text, flags: u32, mode: u16) -> Result<Fd> {
    openat(caller, HERE, path, flags, mode)
}

pub fn creat(caller: &mut Caller, path: Text, mode: u16) -> Result<Fd> {
    open(caller, path, linux::O_CREAT | linux::O_WRONLY | linux::O_TRUNC, mode)
}

pub fn openat(caller: &mut Caller, dir: Fd, path: Text, flags: u32, mode: u16) -> Result<Fd> {
    let (target, flags) = (Target::at(caller, dir, path, 0)?, OpenFlags::from_bits_truncate(flags));
    if flags.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE) {
        fd_table::require_free_fd(caller)?;
    }
    fd_table::install(caller, file::open(caller, target.path(), flags, mode)?, flags)
}

/// A program built for a longer struct may use it, if it leaves the rest zero.
pub(super) fn read_extensible<const N: usize>(
    caller: &Caller,
    how: Pointer<[u64; N]>,
    len: u64,
) -> Result<[u64; N]> {
    let extra = len.checked_sub(size_of::<[u64; N]>() as u64).ok_or(Errno::EINVAL)?;
    if len > PAGE
        || caller.read_array(Pointer::<u8>::new(how.at(1).0), extra as usize)?.iter().any(|&byte| byte != 0)
    {
        return Err(Errno::E2BIG);
    }
    caller.read(how)
}

pub fn openat2(caller: &mut Caller, dir: Fd, path: Text, how: Pointer<How>, len: u64) -> Result<Fd> {
    let [flags, mode, resolve] = read_extensible(caller, how, len)?;
    let flags = u32::try_from(flags).ok().and_then(OpenFlags::from_bits).ok_or(Errno::EINVAL)?;
    let confinement =
        Confinement::from_bits(resolve & !u64::from(linux::RESOLVE_CACHED)).ok_or(Errno::EINVAL)?;
    let largest_mode = if flags.intersects(OpenFlags::CREATE | OpenFlags::UNNAMED) { 0o7777 } else { 0 };
    let with_path = OpenFlags::PATH | OpenFlags::DIRECTORY | OpenFlags::NO_FOLLOW | OpenFlags::CLOSE_ON_EXEC;
    if mode > largest_mode
        || flags.contains(OpenFlags::PATH) && !with_path.contains(flags)
        || confinement.contains(Confinement::SCOPED)
    {
        return Err(Errno::EINVAL);
    } else if confinement.bits() != resolve {
        // No lookup can promise not to read the disk, and this is how a program is told to ask without that.
        return Err(Errno::EAGAIN);
    }
    fd_table::require_free_fd(caller)?;
    let (target, is_scoped) =
        (Target::at(caller, dir, path, 0)?, confinement.intersects(Confinement::SCOPED));
    let top = (is_scoped && dir != HERE).then(|| caller.file_or_path(dir)).transpose()?;
    let root = match &top {
        Some(top) => &top.handle,
        None if is_scoped => &caller.fs.directory,
        None => &caller.fs.root,
    };
    let context = Context { root, confinement, ..caller.context() };
    fd_table::install(caller, file::open_in(caller, &context, target.path(), flags, mode as u16)?, flags)
}
