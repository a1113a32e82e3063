//! Calls that set a file's mode, owner, times or size.

use escrow_abi::Errno;
use escrow_fs_api::{Kind, Timestamp};
use escrow_vfs::{Allocation, SetTime};
use linux_raw_sys::general as linux;

use super::require_only;
use super::signature::Text;
use super::user_path::{EMPTY_PATH, HERE, NO_FOLLOW, Target};
use crate::Result;
use crate::file;
use crate::file::Fd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::time::clock::{NANOS_PER_SECOND, Timespec, Timeval};

pub fn chmod(caller: &mut Caller, path: Text, mode: u16) -> Result<()> {
    fchmodat(caller, HERE, path, mode)
}

pub fn fchmod(caller: &mut Caller, fd: Fd, mode: u16) -> Result<()> {
    set_mode(&Target::of(caller, caller.file(fd)?), mode)
}

pub fn fchmodat(caller: &mut Caller, dir: Fd, path: Text, mode: u16) -> Result<()> {
    fchmodat2(caller, dir, path, mode, 0)
}

pub fn fchmodat2(caller: &mut Caller, dir: Fd, path: Text, mode: u16, flags: u32) -> Result<()> {
    require_only(flags, NO_FOLLOW | EMPTY_PATH)?;
    set_mode(&Target::at(caller, dir, path, flags)?, mode)
}

fn set_mode(target: &Target<'_>, mode: u16) -> Result<()> {
    target.context_for_changes().set_mode(target.path(), target.follow, mode & 0o7777)
}

pub fn chown(caller: &mut Caller, path: Text, user: u32, group: u32) -> Result<()> {
    fchownat(caller, HERE, path, user, group, 0)
}

pub fn lchown(caller: &mut Caller, path: Text, user: u32, group: u32) -> Result<()> {
    fchownat(caller, HERE, path, user, group, NO_FOLLOW)
}

pub fn fchown(caller: &mut Caller, fd: Fd, user: u32, group: u32) -> Result<()> {
    set_owner(caller, &Target::of(caller, caller.file(fd)?), [user, group])
}

pub fn fchownat(caller: &mut Caller, dir: Fd, path: Text, user: u32, group: u32, flags: u32) -> Result<()> {
    require_only(flags, NO_FOLLOW | EMPTY_PATH)?;
    set_owner(caller, &Target::at(caller, dir, path, flags)?, [user, group])
}

fn set_owner(caller: &Caller, target: &Target<'_>, [user, group]: [u32; 2]) -> Result<()> {
    let [user] = super::credentials::unless_kept([user], |id| caller.uid_from_user(id))?;
    let [group] = super::credentials::unless_kept([group], |id| caller.gid_from_user(id))?;
    target.context_for_changes().set_owner(target.path(), target.follow, user, group)
}

pub fn utime(caller: &mut Caller, path: Text, times: Pointer<[i64; 2]>) -> Result<()> {
    let times =
        caller.read_unless_null(times)?.map(|both| both.map(|seconds| Timespec { seconds, nanoseconds: 0 }));
    set_times(caller, HERE, path, times, 0)
}

pub fn utimes(caller: &mut Caller, path: Text, times: Pointer<[Timeval; 2]>) -> Result<()> {
    futimesat(caller, HERE, path, times)
}

pub fn futimesat(caller: &mut Caller, dir: Fd, path: Text, times: Pointer<[Timeval; 2]>) -> Result<()> {
    let finer = |time: Timeval| Timespec {
        seconds: time.seconds,
        nanoseconds: time.microseconds.saturating_mul(1000),
    };
    set_times(caller, dir, path, caller.read_unless_null(times)?.map(|both| both.map(finer)), 0)
}

pub fn utimensat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    times: Pointer<[Timespec; 2]>,
    flags: u32,
) -> Result<()> {
    set_times(caller, dir, path, caller.read_unless_null(times)?, flags)
}

fn set_times(caller: &Caller, dir: Fd, path: Text, times: Option<[Timespec; 2]>, flags: u32) -> Result<()> {
    let decode = |Timespec { seconds, nanoseconds }| match u32::try_from(nanoseconds) {
        Ok(linux::UTIME_NOW) => Ok(SetTime::Now),
        Ok(linux::UTIME_OMIT) => Ok(SetTime::Keep),
        Ok(nanoseconds) if u64::from(nanoseconds) < NANOS_PER_SECOND => {
            Ok(SetTime::To(Timestamp { seconds, nanoseconds }))
        }
        _ => Err(Errno::EINVAL),
    };
    let [accessed, modified] = times.map_or([Ok(SetTime::Now); 2], |both| both.map(decode));
    if (accessed, modified) == (Ok(SetTime::Keep), Ok(SetTime::Keep)) {
        return Ok(());
    }
    let is_by_descriptor = path.0 == 0 && dir != HERE;
    require_only(flags, if is_by_descriptor { 0 } else { NO_FOLLOW | EMPTY_PATH })?;
    let target = if is_by_descriptor {
        Target::of(caller, caller.file(dir)?)
    } else {
        Target::at(caller, dir, path, flags)?
    };
    target.context_for_changes().set_times(target.path(), target.follow, accessed?, modified?)
}

pub fn truncate(caller: &mut Caller, path: Text, size: i64) -> Result<()> {
    let size = size.try_into().map_err(|_| Errno::EINVAL)?;
    let target = Target::at(caller, HERE, path, 0)?;
    file::require_file_size(caller, size)?;
    let _unleased = file::lease::break_for_truncate(caller, &caller.context(), target.path(), true, true)?;
    caller.context().truncate(target.path(), size)
}

pub fn fallocate(caller: &mut Caller, fd: Fd, mode: u32, offset: i64, len: i64) -> Result<()> {
    let file = caller.file(fd)?;
    let (Ok(offset), Ok(len @ 1..)) = (u64::try_from(offset), u64::try_from(len)) else {
        return Err(Errno::EINVAL);
    };
    let how = match (mode & !linux::FALLOC_FL_KEEP_SIZE, mode & linux::FALLOC_FL_KEEP_SIZE != 0) {
        (0, false) => Allocation::Extend,
        (0, true) => Allocation::KeepSize,
        (linux::FALLOC_FL_PUNCH_HOLE, true) => Allocation::PunchHole,
        (linux::FALLOC_FL_ZERO_RANGE, keeps_size) => Allocation::ZeroRange { keeps_size },
        (linux::FALLOC_FL_COLLAPSE_RANGE, false) => Allocation::CollapseRange,
        (linux::FALLOC_FL_INSERT_RANGE, false) => Allocation::InsertRange,
        _ => return Err(Errno::EOPNOTSUPP),
    };
    if !file.writes() {
        return Err(Errno::EBADF);
    } else if let (Kind::BlockDevice, Some(device)) = (file.handle.kind, &file.ops) {
        return device.allocate(caller, file.actor(caller), how, offset..offset + len);
    } else if how.extends() {
        file::require_file_size(caller, offset + len)?;
    }
    caller.context().allocate(&file.handle, how, offset, len)
}

pub fn ftruncate(caller: &mut Caller, fd: Fd, size: i64) -> Result<()> {
    let size = size.try_into().map_err(|_| Errno::EINVAL)?;
    let file = caller.file(fd)?;
    if !file.is_regular() || !file.writes() {
        return Err(Errno::EINVAL);
    }
    file::require_file_size(caller, size)?;
    caller.context().set_size(&file.handle, size)
}
