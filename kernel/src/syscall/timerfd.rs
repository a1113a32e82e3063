//! `timerfd_create`, and the calls that set and read its timer.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::anon_inode::{add_anon_file, ops_of};
use super::clocks::timer_clock;
use super::require_only;
use super::timers::{Times, decode, encode};
use crate::Result;
use crate::file::Fd;
use crate::ipc::timerfd::TimerFd;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::process::clock::Clock;

pub fn timerfd_create(caller: &mut Caller, clock: i32, flags: u32) -> Result<Fd> {
    match timer_clock(caller, clock) {
        Ok(Clock::Cpu(_)) | Err(Errno::EOPNOTSUPP) => Err(Errno::EINVAL),
        clock => add_anon_file(caller, "[timerfd]", flags, TimerFd::new(caller.tx_id(), clock?)),
    }
}

pub fn timerfd_settime(
    caller: &mut Caller,
    fd: Fd,
    flags: u32,
    new: Pointer<Times>,
    old: Pointer<Times>,
) -> Result<()> {
    require_only(flags, linux::TFD_TIMER_ABSTIME | linux::TFD_TIMER_CANCEL_ON_SET)?;
    let file = caller.file(fd)?;
    let timer = ops_of::<TimerFd>(&file)?;
    let new = decode(caller.read(new)?, flags, timer.clock.clone())?;
    let cancel_on_set = flags & linux::TFD_TIMER_CANCEL_ON_SET != 0;
    let before = timer.set_schedule(file.actor(caller), new, cancel_on_set)?.ok_or(Errno::ECANCELED)?;
    caller.write_unless_null(old, &encode(before))
}

pub fn timerfd_gettime(caller: &mut Caller, fd: Fd, into: Pointer<Times>) -> Result<()> {
    let file = caller.file(fd)?;
    caller.write(into, &encode(ops_of::<TimerFd>(&file)?.schedule(file.actor(caller))?))
}
