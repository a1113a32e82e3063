//! Calls that handle, block, await and send signals.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{WaitQueue, Woken};
use linux_raw_sys::general as linux;

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::signal::{
    self, ERESTARTNOHAND, RawSigInfo, SigAction, SigInfo, Signal, SignalSet, SignalStack,
};
use crate::process::{Caller, INIT, Pid, Process, pgrp, table};
use crate::time::clock::Timespec;

fn require_set_len(len: usize) -> Result<()> {
    if len == size_of::<SignalSet>() { Ok(()) } else { Err(Errno::EINVAL) }
}

pub(super) fn read_mask(caller: &Caller, mask: Pointer<SignalSet>, len: usize) -> Result<Option<SignalSet>> {
    if mask.is_null() { Ok(None) } else { require_set_len(len).and_then(|()| caller.read(mask)).map(Some) }
}

pub fn rt_sigaction(
    caller: &mut Caller,
    number: u32,
    new: Pointer<SigAction>,
    old: Pointer<SigAction>,
    len: usize,
) -> Result<()> {
    require_set_len(len)?;
    let (signal, new) = (Signal::new(number)?, caller.read_unless_null(new)?);
    let before = match new {
        Some(_) if !signal.can_be_caught() => return Err(Errno::EINVAL),
        Some(new) => signal::set_action(caller, signal, SigAction { mask: new.mask.blockable(), ..new })?,
        None => caller.process.signals.action(caller.tx(), signal),
    };
    caller.write_unless_null(old, &before)
}

pub fn rt_sigprocmask(
    caller: &mut Caller,
    how: u32,
    set: Pointer<SignalSet>,
    old: Pointer<SignalSet>,
    len: usize,
) -> Result<()> {
    require_set_len(len)?;
    let before = caller.thread.mask();
    if let Some(SignalSet(set)) = caller.read_unless_null(set)? {
        signal::set_mask(
            caller,
            SignalSet(match how {
                linux::SIG_BLOCK => before.0 | set,
                linux::SIG_UNBLOCK => before.0 & !set,
                linux::SIG_SETMASK => set,
                _ => return Err(Errno::EINVAL),
            }),
        );
    }
    caller.write_unless_null(old, &before)
}

pub fn rt_sigreturn(caller: &mut Caller) -> Result<u64> {
    if signal::pop_frame(caller).is_err() {
        signal::force(caller, SigInfo::from_kernel(Signal::SEGV));
    }
    Ok(caller.registers.rax)
}

pub fn sigaltstack(caller: &mut Caller, new: Pointer<SignalStack>, old: Pointer<SignalStack>) -> Result<()> {
    let before = caller.registered.signal_stack.reported(caller.registers.rsp);
    if let Some(new) = caller.read_unless_null(new)? {
        caller.registered.signal_stack.replace(new, caller.registers.rsp)?;
    }
    caller.write_unless_null(old, &before)
}

pub fn rt_sigpending(caller: &mut Caller, into: Pointer<u64>, len: usize) -> Result<()> {
    require_set_len(len)?;
    caller.write(
        into,
        &(caller.process.signals.pending(caller.tx(), &caller.thread).0 & caller.thread.mask().0),
    )
}

fn sleep_until_handled(caller: &Caller) -> Result<()> {
    caller.wait(&WaitQueue::new(), None, || None).map_err(|_| ERESTARTNOHAND)
}

pub fn pause(caller: &mut Caller) -> Result<()> {
    sleep_until_handled(caller)
}

pub fn rt_sigsuspend(caller: &mut Caller, mask: Pointer<SignalSet>, len: usize) -> Result<()> {
    signal::with_mask(caller, Some(read_mask(caller, mask, len)?.ok_or(Errno::EFAULT)?), sleep_until_handled)
}

pub fn rt_sigtimedwait(
    caller: &mut Caller,
    set: Pointer<SignalSet>,
    into: Pointer<RawSigInfo>,
    limit: Pointer<Timespec>,
    len: usize,
) -> Result<u32> {
    let set = read_mask(caller, set, len)?.ok_or(Errno::EFAULT)?.blockable();
    let deadline = caller
        .read_unless_null(limit)?
        .map(Timespec::to_nanos)
        .transpose()?
        .map(|nanos| caller.deadline_after(nanos));
    match caller.wait(&caller.process.signals.events, deadline, || signal::dequeue(caller, set)) {
        Ok(info) => caller.write_unless_null(into, &info.to_raw()).map(|()| info.signal.number()),
        Err(Woken::TimedOut) => Err(Errno::EAGAIN),
        Err(Woken::Interrupted) => Err(ERESTARTNOHAND),
    }
}

pub(super) fn plain_info(caller: &Caller, number: u32, code: i32) -> Result<Option<SigInfo>> {
    Ok(Signal::unless_zero(number)?
        .map(|signal| SigInfo::from_process(signal, code, caller.process.pid, caller.credentials.user.real)))
}

/// A program may pass itself off as the kernel, or as `kill`, only to itself.
pub(super) fn given_info(
    caller: &Caller,
    target: i32,
    number: u32,
    raw: Pointer<RawSigInfo>,
) -> Result<Option<SigInfo>> {
    let raw = caller.read(raw)?;
    if (raw.code() >= 0 || raw.code() == linux::SI_TKILL) && target as Pid != caller.own_tid() {
        return Err(Errno::EPERM);
    }
    Ok(Signal::unless_zero(number)?.map(|signal| SigInfo::from_raw(signal, &raw)))
}

/// The id of any of a process's threads names it too.
fn process_or_its_thread(caller: &Caller, id: Pid) -> Result<Arc<Process>> {
    let id = caller.pid_from_user(id)?;
    table::find(caller.tx(), id).or_else(|| Some(table::thread(id)?.0)).ok_or(Errno::ESRCH)
}

pub fn kill(caller: &mut Caller, pid: i32, number: u32) -> Result<()> {
    let (info, own, tx) = (plain_info(caller, number, linux::SI_USER as i32)?, &caller.process, caller.tx());
    let targets = match pid {
        1.. => [process_or_its_thread(caller, pid as Pid)?].into(),
        0 => pgrp::members(tx, own.group(tx)),
        -1 => table::processes_where(|other| {
            caller.pid_to_user(other.pid) > INIT && other.pid != own.pid && !other.is_reaped(tx)
        }),
        _ => pgrp::members(tx, caller.pid_from_user(pid.unsigned_abs())?),
    };
    let outcomes: Vec<_> = targets
        .iter()
        .inspect(|_| escrow_sync::cond_resched())
        .map(|target| signal::kill(caller, target, None, info))
        .collect();
    outcomes.into_iter().reduce(Result::or).unwrap_or(Err(Errno::ESRCH))
}

fn send_to_thread(caller: &Caller, pid: Option<i32>, id: i32, info: Option<SigInfo>) -> Result<()> {
    if id <= 0 || pid.is_some_and(|pid| pid <= 0) {
        return Err(Errno::EINVAL);
    }
    let found = table::thread(caller.pid_from_user(id as Pid)?)
        .filter(|(process, _)| pid.is_none_or(|pid| pid as Pid == caller.pid_to_user(process.pid)));
    found.ok_or(Errno::ESRCH).and_then(|(process, thread)| signal::kill(caller, &process, Some(thread), info))
}

pub fn tkill(caller: &mut Caller, id: i32, number: u32) -> Result<()> {
    send_to_thread(caller, None, id, plain_info(caller, number, linux::SI_TKILL)?)
}

pub fn tgkill(caller: &mut Caller, pid: i32, id: i32, number: u32) -> Result<()> {
    send_to_thread(caller, Some(pid), id, plain_info(caller, number, linux::SI_TKILL)?)
}

pub fn rt_sigqueueinfo(caller: &mut Caller, pid: i32, number: u32, raw: Pointer<RawSigInfo>) -> Result<()> {
    let info = given_info(caller, pid, number, raw)?;
    signal::kill(caller, &process_or_its_thread(caller, pid as Pid)?, None, info)
}

pub fn rt_tgsigqueueinfo(
    caller: &mut Caller,
    pid: i32,
    id: i32,
    number: u32,
    raw: Pointer<RawSigInfo>,
) -> Result<()> {
    send_to_thread(caller, Some(pid), id, given_info(caller, id, number, raw)?)
}
