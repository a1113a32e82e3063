//! Calls that move data into and out of pipes.

use alloc::sync::Arc;

use escrow_abi::Errno;

use super::read_write::{offset, segments};
use super::require_only;
use crate::Result;
use crate::file::{Buffer, Fd, OpenFile, OpenFlags, Segment};
use crate::ipc::pipe::PipeEnd;
use crate::ipc::splice::Splice;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const NON_BLOCKING: u32 = 2;
/// `SPLICE_F_MOVE`, `SPLICE_F_MORE` and `SPLICE_F_GIFT`
const HINTS: u32 = 1 | 4 | 8;

fn start(caller: &Caller, flags: u32) -> Result<Splice<'_>> {
    require_only(flags, NON_BLOCKING | HINTS).map(|()| Splice { caller, may_wait: flags & NON_BLOCKING == 0 })
}

/// The two files, and whether each is a pipe.
fn ends(caller: &Caller, from: Fd, to: Fd) -> Result<([Arc<OpenFile>; 2], [bool; 2])> {
    let (from, to) = (caller.file(from)?, caller.file(to)?);
    if !from.reads() || !to.writes() {
        return Err(Errno::EBADF);
    }
    match [&from, &to].map(|file| PipeEnd::of(file).ok().map(PipeEnd::buffer)) {
        [None, None] => Err(Errno::EINVAL),
        [Some(one), Some(other)] if Arc::ptr_eq(one, other) => Err(Errno::EINVAL),
        pipes => Ok(([from.clone(), to.clone()], pipes.map(|pipe| pipe.is_some()))),
    }
}

pub fn splice(
    caller: &mut Caller,
    from: Fd,
    from_at: Pointer<i64>,
    to: Fd,
    to_at: Pointer<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    if len == 0 {
        return Ok(0);
    }
    let (splice, ([from, to], are_pipes)) = (start(caller, flags)?, ends(caller, from, to)?);
    if are_pipes[0] && !from_at.is_null() || are_pipes[1] && !to_at.is_null() {
        return Err(Errno::ESPIPE);
    } else if !are_pipes[1] && to.flags(caller).contains(OpenFlags::APPEND) || from.handle.is_directory() {
        return Err(Errno::EINVAL);
    }
    let pointer = if are_pipes[0] { to_at } else { from_at };
    let at = caller.read_unless_null(pointer)?.map(offset).transpose()?;
    let done = splice.transfer(&from, &to, at, len)?;
    caller.write_unless_null(pointer, &((at.unwrap_or(0) + done as u64) as i64)).map(|()| done)
}

pub fn tee(caller: &mut Caller, from: Fd, to: Fd, len: usize, flags: u32) -> Result<usize> {
    match (start(caller, flags)?, ends(caller, from, to)?) {
        _ if len == 0 => Ok(0),
        (splice, ([from, to], [true, true])) => splice.duplicate(&from, &to, len),
        _ => Err(Errno::EINVAL),
    }
}

pub fn vmsplice(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Segment>,
    count: usize,
    flags: u32,
) -> Result<usize> {
    let (splice, file, segments) = (start(caller, flags)?, caller.file(fd)?, segments(caller, array, count)?);
    let mut buffer = Buffer::of_program(caller, &segments)?;
    if buffer.remaining() == 0 {
        Ok(0)
    } else {
        PipeEnd::of(&file).and_then(|_| splice.with_memory(&file, &mut buffer))
    }
}
