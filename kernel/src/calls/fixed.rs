//! Calls on what has only one possible setting here: capabilities, the scheduling policy and the personality.
//!
//! Asking for that setting succeeds, and asking for any other is refused.

use escrow_abi::Errno;
use linux_raw_sys::general as linux;

use super::resources::{sched_get_priority_max, sched_get_priority_min, thread_named};
use crate::Result;
use crate::clock::Timespec;
use crate::mm::user::Pointer;
use crate::process::{Caller, Credentials, Pid};

const EVERY_CAPABILITY: u64 = (1 << (linux::CAP_LAST_CAP + 1)) - 1;
const PERSONALITY_QUERY: u32 = u32::MAX;

/// The version, and the thread.
type CapabilityHeader = [u32; 2];
/// Thirty-two capabilities of each of the effective, permitted and inheritable sets.
type CapabilityWords = [u32; 3];

/// Root has every capability and others none. A thread that can become root again is permitted them.
fn capabilities(own: &Credentials) -> [CapabilityWords; 2] {
    let sets =
        [own.is_privileged(), own.user.holds(0), false].map(|has| if has { EVERY_CAPABILITY } else { 0 });
    [0, 32].map(|shift| sets.map(|set| (set >> shift) as u32))
}

/// Gives how many words each set has, and the thread. A version that is unknown is replaced by the best.
fn read_header(caller: &Caller, header: Pointer<CapabilityHeader>) -> Result<(usize, Pid)> {
    match caller.read(header)? {
        [linux::_LINUX_CAPABILITY_VERSION_1, id] => Ok((1, id)),
        [linux::_LINUX_CAPABILITY_VERSION_2 | linux::_LINUX_CAPABILITY_VERSION_3, id] => Ok((2, id)),
        [_, id] => caller.write(header, &[linux::_LINUX_CAPABILITY_VERSION_3, id]).and(Err(Errno::EINVAL)),
    }
}

pub fn capget(
    caller: &mut Caller,
    header: Pointer<CapabilityHeader>,
    into: Pointer<CapabilityWords>,
) -> Result<()> {
    let (words, id) = match read_header(caller, header) {
        Ok(_) | Err(Errno::EINVAL) if into.is_null() => return Ok(()),
        Ok((_, id)) if id > i32::MAX as Pid => return Err(Errno::EINVAL),
        outcome => outcome?,
    };
    let sets = capabilities(&thread_named(caller, id)?.1.credentials());
    (0..words).try_for_each(|index| caller.write(into.at(index), &sets[index]))
}

pub fn capset(
    caller: &mut Caller,
    header: Pointer<CapabilityHeader>,
    new: Pointer<CapabilityWords>,
) -> Result<()> {
    let (words, id) = read_header(caller, header)?;
    let mut wanted = caller.read_array(new, words)?;
    wanted.iter_mut().skip(1).flatten().for_each(|high| *high &= (EVERY_CAPABILITY >> 32) as u32);
    let is_unchanged = wanted == capabilities(&caller.credentials)[..words];
    if is_unchanged && [0, caller.thread.id()].contains(&id) { Ok(()) } else { Err(Errno::EPERM) }
}

pub fn sched_setscheduler(caller: &mut Caller, id: i32, policy: u32, priority: Pointer<u32>) -> Result<()> {
    let priority = caller.read_unless_null(priority)?.filter(|_| id >= 0).ok_or(Errno::EINVAL)?;
    let theirs = thread_named(caller, id as Pid)?.1.credentials();
    if !(sched_get_priority_min(caller, policy)?..=sched_get_priority_max(caller, policy)?)
        .contains(&priority)
    {
        return Err(Errno::EINVAL);
    }
    if policy == linux::SCHED_NORMAL && caller.credentials.may_schedule(&theirs) {
        Ok(())
    } else {
        Err(Errno::EPERM)
    }
}

pub fn sched_setparam(caller: &mut Caller, id: i32, priority: Pointer<u32>) -> Result<()> {
    sched_setscheduler(caller, id, linux::SCHED_NORMAL, priority)
}

pub fn sched_rr_get_interval(caller: &mut Caller, id: i32, into: Pointer<Timespec>) -> Result<()> {
    let (_, thread) = thread_named(caller, id.try_into().map_err(|_| Errno::EINVAL)?)?;
    caller.write(into, &Timespec::from_nanos(thread.runner.turn_nanos()))
}

pub fn personality(_: &mut Caller, wanted: u32) -> Result<u32> {
    if [0, PERSONALITY_QUERY].contains(&wanted) { Ok(0) } else { Err(Errno::EINVAL) }
}
