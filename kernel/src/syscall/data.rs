//! Calls that read, write, copy and flush data.

use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_sync::Ref;
use escrow_vfs::{At, MAX_ATOMIC_IO, Whence};
use linux_raw_sys::general as linux;

use super::require_only;
use crate::file::{Buffer, Fd, OpenFile, OpenFlags, Segment};
use crate::mm::reclaim;
use crate::mm::user::Pointer;
use crate::process::Caller;
use crate::{Result, system};

/// A copy to a stream goes through this much memory at a time.
const COPY_STEP: usize = 128 << 10;
/// It returns short after this much, so that a signal need not wait long.
const MAX_COPY: usize = 64 << 20;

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

pub fn sendfile(caller: &mut Caller, to: Fd, from: Fd, at: Pointer<i64>, len: usize) -> Result<usize> {
    let (from, to) = (caller.file(from)?, caller.file(to)?);
    if !from.reads() || !to.writes() {
        return Err(Errno::EBADF);
    } else if !from.is_regular() || to.flags(caller).contains(OpenFlags::APPEND) {
        return Err(Errno::EINVAL);
    }
    copy(caller, [&from, &to], [at, Pointer::new(0)], len)
}

pub fn copy_file_range(
    caller: &mut Caller,
    from: Fd,
    from_at: Pointer<i64>,
    to: Fd,
    to_at: Pointer<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let (from, to) = (caller.file(from)?, caller.file(to)?);
    require_only(flags, 0)?;
    if from.handle.is_directory() || to.handle.is_directory() {
        return Err(Errno::EISDIR);
    } else if !from.is_regular() || !to.is_regular() {
        return Err(Errno::EINVAL);
    } else if !from.reads() || !to.writes() || to.flags(caller).contains(OpenFlags::APPEND) {
        return Err(Errno::EBADF);
    }
    if Ref::ptr_eq(&**from.handle, &**to.handle) {
        let (source, target) = (start(caller, &from, from_at)?, start(caller, &to, to_at)?);
        let size = caller.context().stat(escrow_vfs::Path::of(&from.handle), false)?.attributes.size;
        if source.abs_diff(target) < size.saturating_sub(source).min(len as u64) {
            return Err(Errno::EINVAL);
        }
    }
    copy(caller, [&from, &to], [from_at, to_at], len)
}

fn start(caller: &Caller, file: &OpenFile, at: Pointer<i64>) -> Result<u64> {
    caller.read_unless_null(at)?.map_or_else(|| file.seek(caller, Whence::Current, 0), offset)
}

/// From a regular file. Each side moves its offset if it is given one, and otherwise its position.
fn copy(
    caller: &Caller,
    [from, to]: [&OpenFile; 2],
    [from_at, to_at]: [Pointer<i64>; 2],
    len: usize,
) -> Result<usize> {
    let [source, target] = [from_at, to_at].map(|at| caller.read_unless_null(at)?.map(offset).transpose());
    let (offsets, len) = ([source?, target?], len.min(MAX_COPY));
    let done = match to.is_regular() && from.is_outside(caller) == to.is_outside(caller) {
        true => from.copy_to(caller, to, offsets, len)?,
        false => copy_by_writing(caller, [from, to], offsets, len)?,
    };
    if from_at.is_null() && done != 0 && caller.keeps_outside(from) {
        caller.transaction().inspect(|own| own.note_consumed_input());
    }
    let after = |offset: Option<u64>| (offset.unwrap_or(0) + done as u64) as i64;
    caller.write_unless_null(from_at, &after(offsets[0]))?;
    caller.write_unless_null(to_at, &after(offsets[1])).map(|()| done)
}

/// What it writes is the source as it was at one instant.
fn copy_by_writing(
    caller: &Caller,
    [from, to]: [&OpenFile; 2],
    [source, target]: [Option<u64>; 2],
    len: usize,
) -> Result<usize> {
    let start = source.map_or_else(|| from.seek(caller, Whence::Current, 0), Ok)?;
    let done =
        from.context(caller).read_to_stream(&from.handle, start, (len, COPY_STEP), &mut |done, data| {
            reclaim::if_short(caller);
            let mut bytes = vec![0; data.len()];
            data.copy_to(&mut bytes);
            to.write(caller, &mut Buffer::of_kernel(&mut bytes), target.map(|target| target + done as u64))
        })?;
    if source.is_none() {
        from.seek(caller, Whence::Start, (start + done as u64) as i64)?;
    }
    Ok(done)
}

pub fn fsync(caller: &mut Caller, fd: Fd) -> Result<()> {
    let file = caller.file(fd)?;
    if file.stream.is_some() { Err(Errno::EINVAL) } else { file.sync(caller) }
}

pub fn fdatasync(caller: &mut Caller, fd: Fd) -> Result<()> {
    fsync(caller, fd)
}

pub fn syncfs(caller: &mut Caller, fd: Fd) -> Result<()> {
    caller.file(fd)?.sync(caller)
}

/// Inside a transaction the commit does the work.
pub fn sync(caller: &mut Caller) -> Result<()> {
    if caller.transaction().is_none() {
        system::vfs().sync();
    }
    Ok(())
}

/// It promises nothing about durability, and the next commit writes the data in any case.
pub fn sync_file_range(caller: &mut Caller, fd: Fd, start: i64, len: i64, flags: u32) -> Result<()> {
    let file = caller.file(fd)?;
    require_only(flags, 0b111)?;
    offset(start).and(offset(len)).and(offset(start.wrapping_add(len)))?;
    if file.stream.is_some() { Err(Errno::ESPIPE) } else { file.handle.sb.health() }
}

pub fn readahead(caller: &mut Caller, fd: Fd, start: i64, len: usize) -> Result<()> {
    let file = caller.file(fd)?;
    match () {
        _ if !file.reads() => Err(Errno::EBADF),
        _ if !file.is_regular() => Err(Errno::EINVAL),
        _ => caller
            .context()
            .outside()
            .read(&file.handle, At::Offset(offset(start)?), len.min(MAX_ATOMIC_IO))
            .map(drop),
    }
}

/// Advice, which a kernel is free to pass over.
pub fn fadvise64(caller: &mut Caller, fd: Fd, _start: i64, len: i64, advice: u32) -> Result<()> {
    match caller.file(fd)?.handle.kind {
        Kind::Fifo => Err(Errno::ESPIPE),
        _ if len < 0 || advice > linux::POSIX_FADV_NOREUSE => Err(Errno::EINVAL),
        _ => Ok(()),
    }
}
