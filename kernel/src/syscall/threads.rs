//! Calls on a thread's own settings, and futexes.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_hal::task;
use escrow_hal::user::USER_END;
use linux_raw_sys::{general as linux, prctl as option};

use crate::Result;
use crate::mm::user::Pointer;
use crate::process::futex::{ANY, Futex};
use crate::process::signal::Signal;
use crate::process::{Caller, Credentials, Name, Pid, Settings};
use crate::time::clock::{self, Timespec};

const ROBUST_LIST_HEAD_LEN: usize = 24;
const ARCH_SET_GS: u32 = 0x1001;
const ARCH_SET_FS: u32 = 0x1002;
const ARCH_GET_FS: u32 = 0x1003;
const ARCH_GET_GS: u32 = 0x1004;

pub fn gettid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.thread.id())
}

pub fn set_tid_address(caller: &mut Caller, address: u64) -> Result<Pid> {
    caller.registered.exit_word = address;
    gettid(caller)
}

pub fn set_robust_list(caller: &mut Caller, head: u64, len: usize) -> Result<()> {
    if len != ROBUST_LIST_HEAD_LEN {
        return Err(Errno::EINVAL);
    }
    caller.registered.robust_list = head;
    Ok(())
}

/// Only a thread itself knows where its list is.
pub fn get_robust_list(caller: &mut Caller, id: Pid, head: Pointer<u64>, len: Pointer<usize>) -> Result<()> {
    if !Arc::ptr_eq(&super::resources::thread_named(caller, id)?.1, &caller.thread) {
        return Err(Errno::EPERM);
    }
    caller.write(len, &ROBUST_LIST_HEAD_LEN).and_then(|()| caller.write(head, &caller.registered.robust_list))
}

pub fn arch_prctl(caller: &mut Caller, command: u32, address: u64) -> Result<()> {
    match command {
        ARCH_SET_FS | ARCH_SET_GS if address >= USER_END => return Err(Errno::EPERM),
        ARCH_SET_FS => task::set_fs_base(address),
        ARCH_SET_GS => task::set_gs_base(address),
        ARCH_GET_FS => caller.write(Pointer::new(address), &task::fs_base())?,
        ARCH_GET_GS => caller.write(Pointer::new(address), &task::gs_base())?,
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}

pub fn prctl(
    caller: &mut Caller,
    command: u32,
    argument: u64,
    third: u64,
    fourth: u64,
    fifth: u64,
) -> Result<u32> {
    let (settings, name) = (*caller.process.settings.lock(), *caller.thread.name.lock());
    match (command, argument) {
        (option::PR_GET_DUMPABLE, _) => return Ok((!settings.is_sealed).into()),
        (option::PR_GET_NO_NEW_PRIVS, 0) => return Ok(caller.credentials.no_new_privileges.into()),
        (option::PR_GET_NAME, _) => caller.write(Pointer::new(argument), &name.0)?,
        (option::PR_GET_PDEATHSIG, _) => {
            caller.write(Pointer::new(argument), &settings.parent_death_signal.map_or(0, Signal::number))?
        }
        (option::PR_SET_DUMPABLE, 0 | 1) => {
            caller.change_settings(Settings { is_sealed: argument == 0, ..settings })?
        }
        (option::PR_SET_PDEATHSIG, ..=0xff) => {
            caller.change_settings(Settings {
                parent_death_signal: Signal::unless_zero(argument as u32)?,
                ..settings
            })?;
        }
        (option::PR_SET_NO_NEW_PRIVS, 1) => {
            caller.set_credentials(Arc::new(Credentials {
                no_new_privileges: true,
                ..Credentials::clone(&caller.credentials)
            }));
        }
        (option::PR_SET_NAME, _) => {
            let (mut new, thread) = (alloc::vec::Vec::new(), caller.thread.clone());
            caller
                .append_string(argument, name.0.len() - 1, &mut new)
                .or_else(|errno| if errno == Errno::ENAMETOOLONG { Ok(()) } else { Err(errno) })?;
            caller.on_abort(caller.process.born_in, move || *thread.name.lock() = name)?;
            *caller.thread.name.lock() = Name::new(&new);
        }
        _ => return super::capabilities::control(caller, command, [argument, third, fourth, fifth]),
    }
    Ok(0)
}

impl Caller {
    pub(super) fn change_settings(&self, new: Settings) -> Result<()> {
        let (process, old) = (self.process.clone(), *self.process.settings.lock());
        self.on_abort(process.born_in, move || *process.settings.lock() = old)?;
        *self.process.settings.lock() = new;
        Ok(())
    }
}

/// `limit` is a time, or for an operation on two words a second count.
pub fn futex(
    caller: &mut Caller,
    address: u64,
    operation: u32,
    value: u32,
    limit: u64,
    other: u64,
    extra: u32,
) -> Result<usize> {
    let is_private = operation & linux::FUTEX_PRIVATE_FLAG != 0;
    let is_by_wall_clock = operation & linux::FUTEX_CLOCK_REALTIME != 0;
    let word = |address| Futex::new(caller, address, is_private);
    let nanos = || caller.read_unless_null(Pointer::new(limit))?.map(Timespec::to_nanos).transpose();
    let at_least_one = |count: u32| (count as i32).max(1) as usize;
    let counts = || [value, limit as u32].map(|count| usize::try_from(count as i32));
    match operation & !(linux::FUTEX_PRIVATE_FLAG | linux::FUTEX_CLOCK_REALTIME) {
        linux::FUTEX_WAIT_BITSET | linux::FUTEX_WAKE_BITSET if extra == 0 => Err(Errno::EINVAL),
        linux::FUTEX_WAIT_BITSET => {
            let deadline =
                nanos()?.map(|nanos| if is_by_wall_clock { clock::wall_to_deadline(nanos) } else { nanos });
            word(address)?.wait(caller, value, extra, deadline).map(|()| 0)
        }
        _ if is_by_wall_clock => Err(Errno::ENOSYS),
        linux::FUTEX_WAIT => word(address)?
            .wait(caller, value, ANY, nanos()?.map(|nanos| caller.deadline_after(nanos)))
            .map(|()| 0),
        linux::FUTEX_WAKE => Ok(word(address)?.wake(at_least_one(value), ANY)),
        linux::FUTEX_WAKE_BITSET => Ok(word(address)?.wake(at_least_one(value), extra)),
        command @ (linux::FUTEX_REQUEUE | linux::FUTEX_CMP_REQUEUE) => {
            let [Ok(woken), Ok(moved)] = counts() else { return Err(Errno::EINVAL) };
            word(address)?.requeue(
                caller,
                (command == linux::FUTEX_CMP_REQUEUE).then_some(extra),
                [woken, moved],
                word(other)?,
            )
        }
        linux::FUTEX_WAKE_OP => {
            let (first, second) = (word(address)?, word(other)?);
            let holds = change_and_compare(caller, second, extra)?;
            Ok(first.wake(at_least_one(value), ANY)
                + if holds { second.wake(at_least_one(limit as u32), ANY) } else { 0 })
        }
        _ => Err(Errno::ENOSYS),
    }
}

/// Carries out the operation that `FUTEX_WAKE_OP` encodes, and says whether its test holds of the old value.
fn change_and_compare(caller: &Caller, word: Futex, encoded: u32) -> Result<bool> {
    let (operand, bound) = (((encoded << 8) as i32 >> 20) as u32, (encoded << 20) as i32 >> 20);
    let operand =
        if encoded >> 28 & linux::FUTEX_OP_OPARG_SHIFT != 0 { 1 << (operand & 31) } else { operand };
    let changes: [fn(u32, u32) -> u32; 5] =
        [|_, b| b, u32::wrapping_add, |a, b| a | b, |a, b| a & !b, |a, b| a ^ b];
    let tests = [i32::eq, i32::ne, i32::lt, i32::le, i32::gt, i32::ge];
    let (change, test) = changes
        .get(encoded as usize >> 28 & 7)
        .zip(tests.get(encoded as usize >> 24 & 15))
        .ok_or(Errno::ENOSYS)?;
    word.update(caller, |old| Some(change(old, operand))).map(|old| test(&(old as i32), &bound))
}
