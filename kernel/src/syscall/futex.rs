//! `futex`, and the calls that name the futexes to wake when a thread exits.

use alloc::sync::Arc;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::pid::thread_named;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::futex::{ANY, Futex};
use crate::process::{Caller, Pid};
use crate::time::clock::{self, Timespec};

const ROBUST_LIST_HEAD_LEN: usize = 24;

pub fn set_tid_address(caller: &mut Caller, address: u64) -> Result<Pid> {
    caller.registered.clear_child_tid = address;
    Ok(caller.thread.id())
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
    if !Arc::ptr_eq(&thread_named(caller, id)?.1, &caller.thread) {
        return Err(Errno::EPERM);
    }
    caller.write(len, &ROBUST_LIST_HEAD_LEN).and_then(|()| caller.write(head, &caller.registered.robust_list))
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
            let holds = second.wake_op(caller, extra)?;
            Ok(first.wake(at_least_one(value), ANY)
                + if holds { second.wake(at_least_one(limit as u32), ANY) } else { 0 })
        }
        _ => Err(Errno::ENOSYS),
    }
}
