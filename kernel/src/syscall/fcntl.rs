//! Calls that make, copy, close and control descriptors, and that lock their files.

use escrow_abi::Errno;
use escrow_vfs::{Path, Seals};
use linux_raw_sys::{general as linux, ioctl as request};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::require_only;
use super::signature::Text;
use crate::file::fasync;
use crate::file::locks::{Lock, Style};
use crate::file::{Fd, OpenFile, OpenFlags, fd_table};
use crate::ipc::pipe::{self as pipes, PipeEnd};
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, Resource};
use crate::tx;
use crate::{Result, system};

const MAX_MEMFD_NAME_LEN: usize = 249;
const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;

/// `struct flock`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawLock {
    kind: u16,
    whence: u16,
    padding: u32,
    start: i64,
    len: i64,
    pid: [i32; 2],
}

pub fn close(caller: &mut Caller, fd: Fd) -> Result<()> {
    fd_table::close(caller, fd)
}

pub fn close_range(caller: &mut Caller, first: u32, last: u32, flags: u32) -> Result<()> {
    require_only(flags, CLOSE_RANGE_UNSHARE | CLOSE_RANGE_CLOEXEC)?;
    if first > last {
        return Err(Errno::EINVAL);
    } else if flags & CLOSE_RANGE_UNSHARE != 0 {
        tx::unshare_files(caller, fd_table::charge_for_copy(caller)?);
    }
    for fd in caller.files.open_within(caller.tx(), first..=last) {
        escrow_sync::cond_resched();
        let outcome = if flags & CLOSE_RANGE_CLOEXEC != 0 {
            fd_table::set_close_on_exec(caller, fd, true)
        } else {
            fd_table::close(caller, fd)
        };
        // Another thread may have closed it meanwhile.
        if outcome != Err(Errno::EBADF) {
            outcome?;
        }
    }
    Ok(())
}

pub fn dup(caller: &mut Caller, fd: Fd) -> Result<Fd> {
    fd_table::install_from(caller, 0, caller.file_or_path(fd)?, false)
}

pub fn dup2(caller: &mut Caller, old: Fd, new: Fd) -> Result<Fd> {
    if old == new { caller.file_or_path(old).map(|_| new) } else { dup3(caller, old, new, 0) }
}

pub fn dup3(caller: &mut Caller, old: Fd, new: Fd, flags: u32) -> Result<Fd> {
    require_only(flags, linux::O_CLOEXEC)?;
    if old == new {
        Err(Errno::EINVAL)
    } else {
        fd_table::install_at(caller, new, caller.file_or_path(old)?, flags != 0).map(|()| new)
    }
}

pub fn pipe(caller: &mut Caller, into: Pointer<[Fd; 2]>) -> Result<()> {
    pipe2(caller, into, 0)
}

pub fn pipe2(caller: &mut Caller, into: Pointer<[Fd; 2]>, flags: u32) -> Result<()> {
    require_only(flags, linux::O_CLOEXEC | linux::O_NONBLOCK)?;
    let flags = OpenFlags::from_bits_retain(flags);
    add_pair(caller, pipes::new(caller, flags)?, flags, into)
}

/// Gives the program both descriptors, or neither.
pub(super) fn add_pair(
    caller: &Caller,
    files: [OpenFile; 2],
    flags: OpenFlags,
    into: Pointer<[Fd; 2]>,
) -> Result<()> {
    let added = files.map(|file| fd_table::install(caller, file, flags));
    let outcome = added[0].and_then(|first| caller.write(into, &[first, added[1]?]));
    outcome.inspect_err(|_| added.into_iter().flatten().for_each(|fd| _ = fd_table::close(caller, fd)))
}

pub fn memfd_create(caller: &mut Caller, name: Text, flags: u32) -> Result<Fd> {
    require_only(flags, linux::MFD_CLOEXEC | linux::MFD_ALLOW_SEALING)?;
    let name = caller
        .read_string(name.0, MAX_MEMFD_NAME_LEN + 1)
        .map_err(|errno| if errno == Errno::ENAMETOOLONG { Errno::EINVAL } else { errno })?;
    let handle = caller.context().open_labelled(
        Path::of(&system::get().anon_fs),
        &[b"memfd:", &name[..]].concat(),
        0o777,
    )?;
    if flags & linux::MFD_ALLOW_SEALING != 0 {
        handle.allow_sealing();
    }
    let file = OpenFile::new(caller, handle, OpenFlags::READ_WRITE | OpenFlags::LARGE, None);
    fd_table::install(
        caller,
        file,
        if flags & linux::MFD_CLOEXEC == 0 { OpenFlags::empty() } else { OpenFlags::CLOSE_ON_EXEC },
    )
}

pub fn fcntl(caller: &mut Caller, fd: Fd, command: u32, argument: u64) -> Result<u64> {
    let any = caller.file_or_path(fd)?;
    let file = || caller.file(fd);
    let lock =
        |style, action| control_lock(caller, &*file()?, style, action, Pointer::new(argument)).map(|()| 0);
    match command {
        linux::F_DUPFD | linux::F_DUPFD_CLOEXEC
            if u64::from(argument as u32) >= caller.limit(Resource::NOFILE) =>
        {
            Err(Errno::EINVAL)
        }
        linux::F_DUPFD | linux::F_DUPFD_CLOEXEC => {
            fd_table::install_from(caller, argument as u32 as usize, any, command != linux::F_DUPFD)
                .map(|fd| fd as u64)
        }
        linux::F_GETFD => caller.files.closes_on_exec(caller.tx(), fd).map(u64::from),
        linux::F_SETFD => {
            fd_table::set_close_on_exec(caller, fd, argument & u64::from(linux::FD_CLOEXEC) != 0).map(|()| 0)
        }
        linux::F_GETFL => Ok((any.get_flags(caller)?.bits()
            | if fasync::settings(caller, &any)?.is_on() { linux::FASYNC } else { 0 })
        .into()),
        linux::F_SETFL => {
            file()?.permit_flags(caller, OpenFlags::from_bits_retain(argument as u32))?;
            fasync::set_on(caller, &file()?, fd, argument as u32 & linux::FASYNC != 0)?;
            any.set_flags(caller, OpenFlags::SETTABLE, OpenFlags::from_bits_retain(argument as u32))
                .map(|()| 0)
        }
        linux::F_GETOWN
        | linux::F_SETOWN
        | linux::F_GETOWN_EX
        | linux::F_SETOWN_EX
        | linux::F_GETSIG
        | linux::F_SETSIG
        | linux::F_GETLEASE
        | linux::F_SETLEASE => super::fasync::control(caller, &file()?, fd, command, argument),
        linux::F_GETLK => lock(Style::Process, Action::Test),
        linux::F_SETLK => lock(Style::Process, Action::Try),
        linux::F_SETLKW => lock(Style::Process, Action::Wait),
        linux::F_OFD_GETLK => lock(Style::OpenFile, Action::Test),
        linux::F_OFD_SETLK => lock(Style::OpenFile, Action::Try),
        linux::F_OFD_SETLKW => lock(Style::OpenFile, Action::Wait),
        linux::F_GET_SEALS => Ok(file()?.context(caller).seals(&any.handle)?.bits().into()),
        linux::F_ADD_SEALS if !file()?.writes() => Err(Errno::EPERM),
        linux::F_ADD_SEALS => {
            let seals = u8::try_from(argument as u32).ok().and_then(Seals::from_bits).ok_or(Errno::EINVAL)?;
            any.context(caller).add_seals(&any.handle, seals).map(|()| 0)
        }
        linux::F_GETPIPE_SZ => Ok(PipeEnd::of(&any)?.capacity(any.actor(caller))? as u64),
        linux::F_SETPIPE_SZ => PipeEnd::of(&any)?
            .set_capacity(&caller.credentials, any.actor(caller), argument as u32 as usize)
            .map(|bytes| bytes as u64),
        _ => Err(Errno::EINVAL),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Test,
    Try,
    Wait,
}

fn control_lock(
    caller: &Caller,
    file: &OpenFile,
    style: Style,
    action: Action,
    pointer: Pointer<RawLock>,
) -> Result<()> {
    let raw = caller.read(pointer)?;
    let base = match raw.whence.into() {
        linux::SEEK_SET => 0,
        linux::SEEK_CUR => file.position.glance(&file.context(caller).for_data_of(&file.handle)),
        linux::SEEK_END => file.context(caller).stat(Path::of(&file.handle), false)?.attributes.size,
        _ => return Err(Errno::EINVAL),
    };
    let anchor = i128::from(base) + i128::from(raw.start);
    let other_end = if raw.len == 0 { i128::from(i64::MAX) + 1 } else { anchor + i128::from(raw.len) };
    let (start, end) = (anchor.min(other_end), anchor.max(other_end));
    if start < 0 || style == Style::OpenFile && raw.pid[0] != 0 {
        return Err(Errno::EINVAL);
    } else if start > i64::MAX.into() || end - 1 > i64::MAX.into() {
        return Err(Errno::EOVERFLOW);
    }
    let lock =
        Lock::new(caller, file, style, start as u64..end as u64, u32::from(raw.kind) == linux::F_WRLCK);
    match (raw.kind.into(), action) {
        (linux::F_RDLCK | linux::F_WRLCK, Action::Test) => {
            caller.write(pointer, &describe_lock(caller, file.blocker_of(&lock), raw))
        }
        (linux::F_RDLCK, _) if !file.reads() => Err(Errno::EBADF),
        (linux::F_WRLCK, _) if !file.writes() => Err(Errno::EBADF),
        (linux::F_RDLCK | linux::F_WRLCK, _) => file.lock(caller, &lock, action == Action::Wait),
        (linux::F_UNLCK, Action::Try | Action::Wait) => file.unlock(caller, &lock),
        _ => Err(Errno::EINVAL),
    }
}

fn describe_lock(caller: &Caller, blocker: Option<Lock>, asked: RawLock) -> RawLock {
    let Some(Lock { style, bytes, is_exclusive, pid, .. }) = blocker else {
        return RawLock { kind: linux::F_UNLCK as u16, ..asked };
    };
    RawLock {
        kind: if is_exclusive { linux::F_WRLCK } else { linux::F_RDLCK } as u16,
        whence: linux::SEEK_SET as u16,
        padding: 0,
        start: bytes.start as i64,
        len: if bytes.end > i64::MAX as u64 { 0 } else { (bytes.end - bytes.start) as i64 },
        pid: [if style == Style::Process { caller.pid_to_user(pid) as i32 } else { -1 }, 0],
    }
}

pub fn flock(caller: &mut Caller, fd: Fd, operation: u32) -> Result<()> {
    let (file, kind) = (caller.file(fd)?, operation & !linux::LOCK_NB);
    let lock = Lock::new(caller, &file, Style::Flock, 0..u64::MAX, kind == linux::LOCK_EX);
    match kind {
        linux::LOCK_SH | linux::LOCK_EX => file.lock(caller, &lock, kind == operation),
        linux::LOCK_UN => file.unlock(caller, &lock),
        _ => Err(Errno::EINVAL),
    }
}

pub fn ioctl(caller: &mut Caller, fd: Fd, command: u32, argument: u64) -> Result<u64> {
    let file = caller.file(fd)?;
    match (command, &file.ops) {
        (request::FIOCLEX | request::FIONCLEX, _) => {
            fd_table::set_close_on_exec(caller, fd, command == request::FIOCLEX)
        }
        (request::FIONBIO, _) => {
            let is_on = caller.read(Pointer::<u32>::new(argument))? != 0;
            file.set_flags(
                caller,
                OpenFlags::NON_BLOCKING,
                if is_on { OpenFlags::NON_BLOCKING } else { OpenFlags::empty() },
            )
        }
        (request::FIOASYNC, _) => {
            fasync::set_on(caller, &file, fd, caller.read(Pointer::<u32>::new(argument))? != 0)
        }
        (_, Some(stream)) => return stream.ioctl(caller, file.actor(caller), command, argument),
        (_, None) => file.ioctl(caller, command, argument),
    }
    .map(|()| 0)
}
