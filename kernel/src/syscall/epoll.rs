//! `epoll_create`, `epoll_ctl` and `epoll_wait`.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::IntoBytes;

use super::anon_inode::{add_anon_file, ops_of};
use super::require_only;
use super::signals::read_mask;
use crate::Result;
use crate::file::Fd;
use crate::file::epoll::{Epoll, Event};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::signal::{self, SignalSet};
use crate::time::clock::Timespec;

pub fn epoll_create(caller: &mut Caller, size: i32) -> Result<Fd> {
    if size > 0 { epoll_create1(caller, 0) } else { Err(Errno::EINVAL) }
}

pub fn epoll_create1(caller: &mut Caller, flags: u32) -> Result<Fd> {
    require_only(flags, linux::EPOLL_CLOEXEC)?;
    add_anon_file(caller, "[eventpoll]", flags, Epoll::new(caller))
}

pub fn epoll_ctl(
    caller: &mut Caller,
    epoll: Fd,
    operation: u32,
    fd: Fd,
    wanted: Pointer<Event>,
) -> Result<()> {
    let (own, file) = (caller.file(epoll)?, caller.file(fd)?);
    file.events().ok_or(Errno::EPERM)?;
    let (epoll, actor) = (ops_of::<Epoll>(&own)?, own.actor(caller));
    match operation {
        _ if alloc::sync::Arc::ptr_eq(&own, &file) => Err(Errno::EINVAL),
        linux::EPOLL_CTL_ADD => epoll.add(caller, &own, fd, &file, caller.read(wanted)?),
        linux::EPOLL_CTL_MOD => epoll.modify(actor, fd, &file, caller.read(wanted)?),
        linux::EPOLL_CTL_DEL => epoll.remove(actor, fd, &file),
        _ => Err(Errno::EINVAL),
    }
}

fn wait(
    caller: &mut Caller,
    fd: Fd,
    into: u64,
    room: i32,
    nanos: Option<u64>,
    mask: Option<SignalSet>,
) -> Result<usize> {
    let file = caller.file(fd)?;
    let (epoll, deadline) = (ops_of::<Epoll>(&file)?, nanos.map(|nanos| caller.deadline_after(nanos)));
    if room <= 0 {
        return Err(Errno::EINVAL);
    }
    let found = signal::with_mask(caller, mask, |caller| {
        epoll.wait(caller, file.actor(caller), room as usize, deadline)
    })?;
    caller.write_bytes(into, found.as_bytes()).map(|()| found.len())
}

pub fn epoll_wait(caller: &mut Caller, fd: Fd, into: u64, room: i32, milliseconds: i32) -> Result<usize> {
    epoll_pwait(caller, fd, into, room, milliseconds, Pointer::new(0), 0)
}

pub fn epoll_pwait(
    caller: &mut Caller,
    fd: Fd,
    into: u64,
    room: i32,
    milliseconds: i32,
    mask: Pointer<SignalSet>,
    mask_len: usize,
) -> Result<usize> {
    let nanos = u64::try_from(milliseconds).ok().map(|limit| limit * 1_000_000);
    wait(caller, fd, into, room, nanos, read_mask(caller, mask, mask_len)?)
}

pub fn epoll_pwait2(
    caller: &mut Caller,
    fd: Fd,
    into: u64,
    room: i32,
    limit: Pointer<Timespec>,
    mask: Pointer<SignalSet>,
    mask_len: usize,
) -> Result<usize> {
    let nanos = caller.read_unless_null(limit)?.map(Timespec::to_nanos).transpose()?;
    wait(caller, fd, into, room, nanos, read_mask(caller, mask, mask_len)?)
}
