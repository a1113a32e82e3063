//! `sendfile` and `copy_file_range`.

use alloc::vec;

use escrow_abi::Errno;
use escrow_sync::Ref;
use escrow_vfs::Whence;

use super::read_write::offset;
use super::require_only;
use crate::Result;
use crate::file::{Buffer, Fd, OpenFile, OpenFlags};
use crate::mm::reclaim;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// A copy to a stream goes through this much memory at a time.
const COPY_STEP: usize = 128 << 10;
/// It returns short after this much, so that a signal need not wait long.
const MAX_COPY: usize = 64 << 20;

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
    // No offset is over `i64::MAX`, so only a longer copy can wrap.
    let starts = || Ok((start(caller, &from, from_at)?, start(caller, &to, to_at)?));
    if len > i64::MAX as usize {
        starts().and_then(|(source, target)| {
            source.max(target).checked_add(len as u64).ok_or(Errno::EOVERFLOW)
        })?;
    }
    if Ref::ptr_eq(&**from.handle, &**to.handle) {
        let (source, target) = starts()?;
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
    from.note_access(caller);
    if from_at.is_null() && done != 0 && from.is_kept_outside(caller) {
        caller.note_consumed_input();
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
