//! Calls that make and control epolls, counters, and the files that report signals and changes.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::IntoBytes;

use super::paths::HERE;
use super::require_only;
use super::signals::read_mask;
use super::signature::Text;
use super::sockets::descriptor_flags;
use crate::Result;
use crate::file::epoll::{Epoll, Event};
use crate::file::{Fd, FileOps, Label, OpenFile};
use crate::fs::inotify::Inotify;
use crate::ipc::eventfd::EventFd;
use crate::ipc::signalfd::SignalFd;
use crate::mm::quota::Quota;
use crate::mm::user::Pointer;
use crate::process::Caller;
use crate::process::signal::{self, SignalSet};
use crate::time::clock::Timespec;

/// `flags` may have `O_CLOEXEC` and `O_NONBLOCK`.
pub(super) fn add_nameless(
    caller: &Caller,
    kind: &'static str,
    flags: u32,
    stream: impl FileOps,
) -> Result<Fd> {
    let flags = descriptor_flags(flags)?;
    caller.add_descriptor(OpenFile::nameless(caller, Label::Other(kind), flags, stream), flags)
}

/// `EINVAL` if the file is of another kind.
pub(super) fn stream_of<T: FileOps>(file: &OpenFile) -> Result<&T> {
    file.stream_as().ok_or(Errno::EINVAL)
}

pub fn epoll_create(caller: &mut Caller, size: i32) -> Result<Fd> {
    if size > 0 { epoll_create1(caller, 0) } else { Err(Errno::EINVAL) }
}

pub fn epoll_create1(caller: &mut Caller, flags: u32) -> Result<Fd> {
    require_only(flags, linux::EPOLL_CLOEXEC)?;
    add_nameless(caller, "[eventpoll]", flags, Epoll::new(caller))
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
    let (epoll, actor) = (stream_of::<Epoll>(&own)?, own.actor(caller));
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
    let (epoll, deadline) = (stream_of::<Epoll>(&file)?, nanos.map(|nanos| caller.deadline_after(nanos)));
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

pub fn eventfd(caller: &mut Caller, initial: u32) -> Result<Fd> {
    eventfd2(caller, initial, 0)
}

pub fn eventfd2(caller: &mut Caller, initial: u32, flags: u32) -> Result<Fd> {
    let counter = EventFd::new(caller.tx_id(), initial, flags & linux::EFD_SEMAPHORE != 0)?;
    add_nameless(caller, "[eventfd]", flags & !linux::EFD_SEMAPHORE, counter)
}

pub fn signalfd(caller: &mut Caller, fd: Fd, wanted: Pointer<SignalSet>, len: usize) -> Result<Fd> {
    signalfd4(caller, fd, wanted, len, 0)
}

pub fn signalfd4(
    caller: &mut Caller,
    fd: Fd,
    wanted: Pointer<SignalSet>,
    len: usize,
    flags: u32,
) -> Result<Fd> {
    let wanted = read_mask(caller, wanted, len)?.ok_or(Errno::EFAULT)?;
    if fd == -1 {
        return add_nameless(caller, "[signalfd]", flags, SignalFd::new(caller.tx_id(), wanted));
    }
    let file = descriptor_flags(flags).and(caller.file(fd))?;
    stream_of::<SignalFd>(&file)?.set_mask(file.actor(caller), wanted).map(|()| fd)
}

pub fn inotify_init(caller: &mut Caller) -> Result<Fd> {
    inotify_init1(caller, 0)
}

pub fn inotify_init1(caller: &mut Caller, flags: u32) -> Result<Fd> {
    add_nameless(caller, "inotify", flags, Inotify::new(caller.tx_id(), Quota::of(caller).clone()))
}

pub fn inotify_add_watch(caller: &mut Caller, fd: Fd, path: Text, mask: u32) -> Result<i32> {
    const EXCLUSIVE: u32 = linux::IN_MASK_ADD | linux::IN_MASK_CREATE;
    const ALWAYS_SENT: u32 = linux::IN_UNMOUNT | linux::IN_Q_OVERFLOW | linux::IN_IGNORED | linux::IN_ISDIR;
    const OPTIONS: u32 =
        linux::IN_ONLYDIR | linux::IN_DONT_FOLLOW | linux::IN_EXCL_UNLINK | linux::IN_ONESHOT;
    require_only(mask, linux::IN_ALL_EVENTS | ALWAYS_SENT | OPTIONS | EXCLUSIVE)?;
    let file = caller.file(fd)?;
    let inotify = stream_of::<Inotify>(&file)?;
    if mask == 0 || mask & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    inotify.add_watch(caller, file.actor(caller), caller.target(HERE, path, 0)?.path(), mask)
}

pub fn inotify_rm_watch(caller: &mut Caller, fd: Fd, wd: i32) -> Result<()> {
    let file = caller.file(fd)?;
    stream_of::<Inotify>(&file)?.remove_watch(file.actor(caller), wd)
}
