//! `mlock` and its relatives, which keep pages in memory.

use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::user::USER_END;

use linux_raw_sys::general as linux;

use super::require_only;
use crate::Result;
use crate::mm::PAGE;
use crate::process::{Caller, Resource, Rlimit};

/// `ENOMEM` unless all of it is mapped.
fn mapped_range(caller: &Caller, start: u64, len: u64) -> Result<Range<u64>> {
    let end =
        start.checked_add(len).and_then(|end| end.checked_next_multiple_of(PAGE)).ok_or(Errno::EINVAL)?;
    let range = start & !(PAGE - 1)..end;
    match len {
        0 => Ok(0..0),
        _ if end > USER_END => Err(Errno::ENOMEM),
        _ => caller.space.shared_files_in(range.clone()).map(|_| range),
    }
}

/// `RLIMIT_MEMLOCK`, for a call that locks `len` bytes in place of `replaced`. `past_limit` is its error.
pub(super) fn require_may_lock(
    caller: &Caller,
    len: u64,
    replaced: Range<u64>,
    past_limit: Errno,
) -> Result<()> {
    match caller.limit(Resource::MEMLOCK) {
        Rlimit::INFINITY => Ok(()),
        _ if caller.credentials.has(Capabilities::IPC_LOCK) => Ok(()),
        0 => Err(Errno::EPERM),
        limit if caller.space.locked_bytes_outside(replaced) + len > limit => Err(past_limit),
        _ => Ok(()),
    }
}

pub fn mlock(caller: &mut Caller, start: u64, len: u64) -> Result<()> {
    mlock2(caller, start, len, 0)
}

pub fn mlock2(caller: &mut Caller, start: u64, len: u64, flags: u32) -> Result<()> {
    require_only(flags, linux::MLOCK_ONFAULT)?;
    let range = mapped_range(caller, start, len)?;
    require_may_lock(caller, range.end - range.start, range.clone(), Errno::ENOMEM)?;
    if flags == 0 { caller.populate(range, true) } else { caller.space.set_locked(range, true) }
}

pub fn munlock(caller: &mut Caller, start: u64, len: u64) -> Result<()> {
    caller.space.set_locked(mapped_range(caller, start, len)?, false)
}

pub fn mlockall(caller: &mut Caller, flags: u32) -> Result<()> {
    require_only(flags, linux::MCL_CURRENT | linux::MCL_FUTURE | linux::MCL_ONFAULT)?;
    if flags & !linux::MCL_ONFAULT == 0 {
        return Err(Errno::EINVAL);
    }
    let len = if flags & linux::MCL_CURRENT == 0 { 0 } else { caller.space.usage().0 };
    require_may_lock(caller, len, 0..USER_END, Errno::ENOMEM)?;
    match flags & (linux::MCL_CURRENT | linux::MCL_ONFAULT) {
        linux::MCL_CURRENT => caller.populate(0..USER_END, true)?,
        0 | linux::MCL_ONFAULT => {}
        _ => caller.space.set_locked(0..USER_END, true)?,
    }
    caller.space.lock_future_vmas(flags & linux::MCL_FUTURE != 0);
    Ok(())
}

pub fn munlockall(caller: &mut Caller) -> Result<()> {
    caller.space.lock_future_vmas(false);
    caller.space.set_locked(0..USER_END, false)
}
