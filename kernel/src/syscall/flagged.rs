//! The newer forms of `openat`, `preadv` and `pwritev`, which take more flags.

use escrow_abi::Errno;
use escrow_vfs::{Confinement, Context};
use linux_raw_sys::general as linux;

use super::data::{preadv, pwritev, readv, writev};
use super::signature::Text;
use crate::Result;
use crate::file::{Fd, OpenFlags, Segment};
use crate::mm::PAGE;
use crate::mm::user::Pointer;
use crate::process::Caller;

/// `struct open_how`: the flags, the mode, and how to resolve the path.
type How = [u64; 3];

/// In place of an offset.
const AT_POSITION: i64 = -1;

/// A program built for a longer struct may use it, if it leaves the rest zero.
fn read_how(caller: &Caller, how: Pointer<How>, len: u64) -> Result<How> {
    let extra = len.checked_sub(size_of::<How>() as u64).ok_or(Errno::EINVAL)?;
    if len > PAGE
        || caller.read_array(Pointer::<u8>::new(how.at(1).0), extra as usize)?.iter().any(|&byte| byte != 0)
    {
        return Err(Errno::E2BIG);
    }
    caller.read(how)
}

pub fn openat2(caller: &mut Caller, dir: Fd, path: Text, how: Pointer<How>, len: u64) -> Result<Fd> {
    let [flags, mode, resolve] = read_how(caller, how, len)?;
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
    caller.require_free_descriptor()?;
    let (target, is_scoped) = (caller.target(dir, path, 0)?, confinement.intersects(Confinement::SCOPED));
    let top = (is_scoped && dir != super::paths::HERE).then(|| caller.file_or_path(dir)).transpose()?;
    let root = match &top {
        Some(top) => &top.handle,
        None if is_scoped => &caller.fs.directory,
        None => &caller.fs.root,
    };
    let context = Context { root, confinement, ..caller.context() };
    caller.add_descriptor(caller.open_in(&context, target.path(), flags, mode as u16)?, flags)
}

/// Gives whether the data must be durable on return.
fn decode_transfer_flags(flags: u32) -> Result<bool> {
    const DURABLE: u32 = linux::RWF_DSYNC | linux::RWF_SYNC;
    if flags & !(DURABLE | linux::RWF_HIPRI) == 0 { Ok(flags & DURABLE != 0) } else { Err(Errno::EOPNOTSUPP) }
}

pub fn preadv2(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Segment>,
    count: usize,
    at: i64,
    _high: u64,
    flags: u32,
) -> Result<usize> {
    decode_transfer_flags(flags)?;
    if at == AT_POSITION { readv(caller, fd, array, count) } else { preadv(caller, fd, array, count, at) }
}

pub fn pwritev2(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Segment>,
    count: usize,
    at: i64,
    _high: u64,
    flags: u32,
) -> Result<usize> {
    let (file, is_durable) = (caller.file(fd)?, decode_transfer_flags(flags)?);
    let written = if at == AT_POSITION {
        writev(caller, fd, array, count)
    } else {
        pwritev(caller, fd, array, count, at)
    }?;
    if is_durable && file.is_regular() { file.sync(caller).map(|()| written) } else { Ok(written) }
}
