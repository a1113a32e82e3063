//! `timerfd_create`, and the calls that set and read its timer.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::anon_inode::{add_anon_file, ops_of};
use super::require_only;
use super::timers::{Times, decode, encode, follows_wall};
use crate::Result;
use crate::file::Fd;
use crate::ipc::timerfd::TimerFd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

pub fn timerfd_create(caller: &mut Caller, clock: i32, flags: u32) -> Result<Fd> {
    add_anon_file(
        caller,
        "[timerfd]",
        flags,
        TimerFd::new(caller.tx_id(), follows_wall(clock, Errno::EINVAL)?),
    )
}

pub fn timerfd_settime(
    caller: &mut Caller,
    fd: Fd,
    flags: u32,
    new: Pointer<Times>,
    old: Pointer<Times>,
) -> Result<()> {
    require_only(flags, linux::TIMER_ABSTIME)?;
    let file = caller.file(fd)?;
    let timer = ops_of::<TimerFd>(&file)?;
    let new = decode(caller.read(new)?, flags, timer.follows_wall)?;
    let before = timer.set_schedule(file.actor(caller), new)?;
    caller.write_unless_null(old, &encode(before))
}

pub fn timerfd_gettime(caller: &mut Caller, fd: Fd, into: Pointer<Times>) -> Result<()> {
    let file = caller.file(fd)?;
    caller.write(into, &encode(ops_of::<TimerFd>(&file)?.schedule(file.actor(caller))?))
}
