//! Calls that flush files, and that advise the page cache.

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{At, MAX_ATOMIC_IO};
use linux_raw_sys::general as linux;

use super::read_write::offset;
use super::require_only;
use crate::file::Fd;
use crate::process::Caller;
use crate::{Result, block, system};

pub fn fsync(caller: &mut Caller, fd: Fd) -> Result<()> {
    let file = caller.file(fd)?;
    file.ops.as_ref().map_or_else(|| file.sync(caller), |ops| ops.sync())
}

pub fn fdatasync(caller: &mut Caller, fd: Fd) -> Result<()> {
    fsync(caller, fd)
}

pub fn syncfs(caller: &mut Caller, fd: Fd) -> Result<()> {
    caller.file(fd)?.sync(caller)
}

/// Inside a transaction the commit does the work.
pub fn sync(caller: &mut Caller) -> Result<()> {
    if caller.tx_group().is_none() {
        system::vfs().sync();
        block::sync();
    }
    Ok(())
}

/// One that writes and waits stores the whole file system. Any other leaves the data to the next write-back.
pub fn sync_file_range(caller: &mut Caller, fd: Fd, start: i64, len: i64, flags: u32) -> Result<()> {
    const WRITE_AND_WAIT: u32 = 0b110;
    let file = caller.file(fd)?;
    require_only(flags, 0b111)?;
    offset(start).and(offset(len)).and(offset(start.wrapping_add(len)))?;
    match &file.ops {
        Some(_) if file.handle.kind == Kind::BlockDevice => Ok(()),
        Some(_) => Err(Errno::ESPIPE),
        None if flags & WRITE_AND_WAIT == WRITE_AND_WAIT => file.sync(caller),
        None => file.handle.sb.health(),
    }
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
