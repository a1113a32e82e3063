//! Calls on the ids of threads, processes, process groups and sessions.

use alloc::sync::Arc;

use escrow_abi::Errno;

use crate::Result;
use crate::process::table::{self, Task};
use crate::process::{Caller, Pid, Process, pgrp};

/// Zero stands for the caller's.
pub(super) fn process_named(caller: &Caller, pid: Pid) -> Result<Arc<Process>> {
    if pid == 0 {
        Ok(caller.process.clone())
    } else {
        table::find(caller.tx(), caller.pid_from_user(pid)?).ok_or(Errno::ESRCH)
    }
}

/// Zero stands for the caller.
pub(super) fn thread_named(caller: &Caller, id: Pid) -> Result<Task> {
    if id == 0 {
        Ok((caller.process.clone(), caller.thread.clone()))
    } else {
        table::thread(caller.pid_from_user(id)?).ok_or(Errno::ESRCH)
    }
}

pub fn gettid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.own_tid())
}

pub fn getpid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.own_pid())
}

pub fn getppid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.pid_to_user(caller.process.parent()))
}

pub fn getpgrp(caller: &mut Caller) -> Result<Pid> {
    getpgid(caller, 0)
}

pub fn getpgid(caller: &mut Caller, pid: Pid) -> Result<Pid> {
    pgrp::get(caller.actor(), &*process_named(caller, pid)?).map(|job| caller.pid_to_user(job.group))
}

pub fn getsid(caller: &mut Caller, pid: Pid) -> Result<Pid> {
    pgrp::get(caller.actor(), &*process_named(caller, pid)?).map(|job| caller.pid_to_user(job.session))
}

pub fn setpgid(caller: &mut Caller, pid: Pid, group: i32) -> Result<()> {
    let (group, target) = (Pid::try_from(group).map_err(|_| Errno::EINVAL)?, process_named(caller, pid)?);
    let group = caller.pid_from_user(group).map_err(|_| Errno::EPERM)?;
    pgrp::set_group(caller.actor(), &caller.process, &target, if group == 0 { target.pid } else { group })
}

pub fn setsid(caller: &mut Caller) -> Result<Pid> {
    pgrp::start_session(caller.actor(), &caller.process).map(|()| caller.own_pid())
}

/// Hangs up the controlling terminal of the caller's session.
pub fn vhangup(caller: &mut Caller) -> Result<()> {
    caller.credentials.require(escrow_abi::Capabilities::SYS_TTY_CONFIG)?;
    crate::tty::job_control::of_process(&caller.process, caller.tx())
        .map_or(Ok(()), |control| control.tty.revoke())
}
