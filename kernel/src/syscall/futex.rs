//! `futex`, and the calls that name the futexes to wake when a thread exits.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::pid::thread_named;
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::futex::{ANY, Futex, wait_for_any};
use crate::process::{Caller, Pid};
use crate::time::clock::{self, Timespec};

const ROBUST_LIST_HEAD_LEN: usize = 24;

pub fn set_tid_address(caller: &mut Caller, address: u64) -> Result<Pid> {
    caller.registered.clear_child_tid = address;
    Ok(caller.own_tid())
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
    let deadline =
        |is_by_wall_clock| nanos().map(|nanos| nanos.map(|nanos| to_deadline(nanos, is_by_wall_clock)));
    let at_least_one = |count: u32| (count as i32).max(1) as usize;
    let counts = || [value, limit as u32].map(|count| usize::try_from(count as i32));
    match operation & !(linux::FUTEX_PRIVATE_FLAG | linux::FUTEX_CLOCK_REALTIME) {
        linux::FUTEX_WAIT_BITSET | linux::FUTEX_WAKE_BITSET if extra == 0 => Err(Errno::EINVAL),
        linux::FUTEX_WAIT_BITSET => {
            word(address)?.wait(caller, value, extra, deadline(is_by_wall_clock)?).map(|()| 0)
        }
        linux::FUTEX_LOCK_PI2 => {
            word(address)?.lock_pi(caller, Some(deadline(is_by_wall_clock)?)).map(|()| 0)
        }
        linux::FUTEX_WAIT_REQUEUE_PI | linux::FUTEX_CMP_REQUEUE_PI if address == other => Err(Errno::EINVAL),
        linux::FUTEX_WAIT_REQUEUE_PI => {
            let (lock, deadline) = (word(other)?, deadline(is_by_wall_clock)?);
            word(address)?.wait(caller, value, ANY, deadline)?;
            // The wake-up is spent, so the call cannot be made again.
            let to_try_again = |errno| if errno == Errno::RESTART { Errno::EAGAIN } else { errno };
            lock.lock_pi(caller, Some(deadline)).map(|()| 0).map_err(to_try_again)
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
        linux::FUTEX_LOCK_PI => word(address)?.lock_pi(caller, Some(deadline(true)?)).map(|()| 0),
        linux::FUTEX_TRYLOCK_PI => word(address)?.lock_pi(caller, None).map(|()| 0),
        linux::FUTEX_UNLOCK_PI => word(address)?.unlock_pi(caller).map(|()| 0),
        // Each waiter joins the queue for the lock by itself.
        linux::FUTEX_CMP_REQUEUE_PI => {
            let [Ok(1), Ok(moved)] = counts() else { return Err(Errno::EINVAL) };
            word(address)?.requeue(caller, Some(extra), [1 + moved, 0], word(other)?)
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

fn to_deadline(nanos: u64, is_by_wall_clock: bool) -> u64 {
    if is_by_wall_clock { clock::wall_to_deadline(nanos) } else { nanos }
}

fn deadline_on(caller: &Caller, limit: Pointer<Timespec>, clock: u32) -> Result<Option<u64>> {
    if !limit.is_null() && ![linux::CLOCK_REALTIME, linux::CLOCK_MONOTONIC].contains(&clock) {
        return Err(Errno::EINVAL);
    }
    let nanos = caller.read_unless_null(limit)?.map(Timespec::to_nanos).transpose()?;
    Ok(nanos.map(|nanos| to_deadline(nanos, clock == linux::CLOCK_REALTIME)))
}

/// The newer calls give a word's size among their flags, and as on Linux it must be 32 bits.
fn sized_word(caller: &Caller, address: u64, flags: u64) -> Result<Futex> {
    const PRIVATE: u64 = linux::FUTEX_PRIVATE_FLAG as u64;
    if flags & !PRIVATE == 2 { Futex::new(caller, address, flags & PRIVATE != 0) } else { Err(Errno::EINVAL) }
}

fn narrow(value: u64) -> Result<u32> {
    value.try_into().map_err(|_| Errno::EINVAL)
}

fn bit_set(mask: u64) -> Result<u32> {
    if mask == 0 { Err(Errno::EINVAL) } else { narrow(mask) }
}

/// Reads an array of `struct futex_waitv`: a value, an address and flags.
fn read_words(
    caller: &Caller,
    array: Pointer<[u64; 3]>,
    count: u32,
    flags: u32,
) -> Result<Vec<(Futex, u32)>> {
    if flags != 0 || array.is_null() || !(1..=linux::FUTEX_WAITV_MAX).contains(&count) {
        return Err(Errno::EINVAL);
    }
    let decode =
        |[value, address, flags]: [u64; 3]| Ok((sized_word(caller, address, flags)?, narrow(value)?));
    caller.read_array(array, count as usize)?.into_iter().map(decode).collect()
}

pub fn futex_waitv(
    caller: &mut Caller,
    array: Pointer<[u64; 3]>,
    count: u32,
    flags: u32,
    limit: Pointer<Timespec>,
    clock: u32,
) -> Result<usize> {
    wait_for_any(caller, &read_words(caller, array, count, flags)?, deadline_on(caller, limit, clock)?)
}

pub fn futex_wait(
    caller: &mut Caller,
    address: u64,
    value: u64,
    mask: u64,
    flags: u32,
    limit: Pointer<Timespec>,
    clock: u32,
) -> Result<()> {
    let deadline = deadline_on(caller, limit, clock)?;
    sized_word(caller, address, flags.into())?.wait(caller, narrow(value)?, bit_set(mask)?, deadline)
}

pub fn futex_wake(caller: &mut Caller, address: u64, mask: u64, count: i32, flags: u32) -> Result<usize> {
    let count = usize::try_from(count).unwrap_or(1);
    Ok(sized_word(caller, address, flags.into())?.wake(count, bit_set(mask)?))
}

pub fn futex_requeue(
    caller: &mut Caller,
    pair: Pointer<[u64; 3]>,
    flags: u32,
    woken: i32,
    moved: i32,
) -> Result<usize> {
    let (words, counts) = (read_words(caller, pair, 2, flags)?, [woken, moved].map(usize::try_from));
    let (&[(from, expected), (to, _)], [Ok(woken), Ok(moved)]) = (&words[..], counts) else {
        return Err(Errno::EINVAL);
    };
    from.requeue(caller, Some(expected), [woken, moved], to)
}
