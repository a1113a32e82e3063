//! Calls that read, write and seek.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::Whence;
use linux_raw_sys::general as linux;

use crate::Result;
use crate::file::{Buffer, Fd, Segment};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// In place of an offset.
const AT_POSITION: i64 = -1;

pub(super) fn segments(caller: &Caller, array: Pointer<Segment>, count: usize) -> Result<Vec<Segment>> {
    if count > linux::UIO_MAXIOV as usize { Err(Errno::EINVAL) } else { caller.read_array(array, count) }
}

pub(super) fn offset(raw: i64) -> Result<u64> {
    raw.try_into().map_err(|_| Errno::EINVAL)
}

pub fn read(caller: &mut Caller, fd: Fd, address: u64, len: u64) -> Result<usize> {
    caller.file(fd)?.read(caller, &mut Buffer::of_program(caller, &[Segment { address, len }])?, None)
}

pub fn write(caller: &mut Caller, fd: Fd, address: u64, len: u64) -> Result<usize> {
    caller.file(fd)?.write(caller, &mut Buffer::of_program(caller, &[Segment { address, len }])?, None)
}

pub fn pread64(caller: &mut Caller, fd: Fd, address: u64, len: u64, at: i64) -> Result<usize> {
    caller.file(fd)?.read(
        caller,
        &mut Buffer::of_program(caller, &[Segment { address, len }])?,
        Some(offset(at)?),
    )
}

pub fn pwrite64(caller: &mut Caller, fd: Fd, address: u64, len: u64, at: i64) -> Result<usize> {
    caller.file(fd)?.write(
        caller,
        &mut Buffer::of_program(caller, &[Segment { address, len }])?,
        Some(offset(at)?),
    )
}

pub fn readv(caller: &mut Caller, fd: Fd, array: Pointer<Segment>, count: usize) -> Result<usize> {
    caller.file(fd)?.read(caller, &mut Buffer::of_program(caller, &segments(caller, array, count)?)?, None)
}

pub fn writev(caller: &mut Caller, fd: Fd, array: Pointer<Segment>, count: usize) -> Result<usize> {
    caller.file(fd)?.write(caller, &mut Buffer::of_program(caller, &segments(caller, array, count)?)?, None)
}

pub fn preadv(caller: &mut Caller, fd: Fd, array: Pointer<Segment>, count: usize, at: i64) -> Result<usize> {
    caller.file(fd)?.read(
        caller,
        &mut Buffer::of_program(caller, &segments(caller, array, count)?)?,
        Some(offset(at)?),
    )
}

pub fn pwritev(caller: &mut Caller, fd: Fd, array: Pointer<Segment>, count: usize, at: i64) -> Result<usize> {
    caller.file(fd)?.write(
        caller,
        &mut Buffer::of_program(caller, &segments(caller, array, count)?)?,
        Some(offset(at)?),
    )
}

pub fn lseek(caller: &mut Caller, fd: Fd, distance: i64, whence: u32) -> Result<u64> {
    let file = caller.file(fd)?;
    let whence = [Whence::Start, Whence::Current, Whence::End, Whence::Data, Whence::Hole]
        .get(whence as usize)
        .ok_or(Errno::EINVAL)?;
    file.seek(caller, *whence, distance)
}

/// Gives whether the data must be durable on return.
pub(super) fn decode_transfer_flags(flags: u32) -> Result<bool> {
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
