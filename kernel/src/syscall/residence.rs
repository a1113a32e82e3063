//! Calls that keep memory resident, and that order its accesses between threads.
//!
//! There is no swap, so a page stays from its first touch unless it is a file's. Locking is therefore touching,
//! and telling reclaim to pass the region by.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;
use linux_raw_sys::general as linux;

use super::require_only;
use crate::Result;
use crate::mm::{FaultError, PAGE, Touch, reclaim};
use crate::process::Caller;

const BARRIER_QUERY: u32 = 0;
/// The global, the global expedited and the private expedited barrier.
const BARRIERS: u32 = 1 | 2 | 8;
/// The commands that announce a use of the last two. Here a barrier reaches every CPU in any case.
const BARRIER_REGISTRATIONS: u32 = 4 | 16;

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

/// Locks `range`, and touches the pages of it that the program could.
fn bring_in(caller: &Caller, range: Range<u64>) -> Result<()> {
    let next = |start| caller.space.first_region_in(start..range.end);
    let regions = core::iter::successors(next(range.start), |(_, region)| next(region.end));
    let regions = regions.filter(|(_, region)| region.access.read || region.access.write);
    let parts = regions.map(|(start, region)| {
        // Writing would make a shared page dirty, and reading would leave a private one to be copied later.
        let touch = if region.access.write && !region.is_shared() { Touch::Write } else { Touch::Read };
        (start..region.end, touch)
    });
    if !reclaim::could_ever_supply(parts.clone().map(|(part, _)| part.end.saturating_sub(part.start)).sum()) {
        return Err(Errno::ENOMEM);
    }
    caller.space.set_locked(range.clone(), true)?;
    for (address, touch) in
        parts.flat_map(|(part, touch)| part.step_by(PAGE as usize).map(move |page| (page, touch)))
    {
        escrow_sync::cond_resched();
        match caller.fault(address, touch) {
            Err(FaultError::OutOfMemory | FaultError::File(Errno::ENOMEM)) => return Err(Errno::EAGAIN),
            Err(FaultError::File(errno @ (Errno::RESTART | Errno::ECANCELED))) => return Err(errno),
            _ if caller.is_dying() => return Err(Errno::RESTART),
            // Past the end of a file there is no page to keep.
            _ => {}
        }
    }
    Ok(())
}

pub fn mlock(caller: &mut Caller, start: u64, len: u64) -> Result<()> {
    mlock2(caller, start, len, 0)
}

pub fn mlock2(caller: &mut Caller, start: u64, len: u64, flags: u32) -> Result<()> {
    require_only(flags, linux::MLOCK_ONFAULT)?;
    let range = mapped_range(caller, start, len)?;
    if flags == 0 { bring_in(caller, range) } else { caller.space.set_locked(range, true) }
}

pub fn munlock(caller: &mut Caller, start: u64, len: u64) -> Result<()> {
    caller.space.set_locked(mapped_range(caller, start, len)?, false)
}

pub fn mlockall(caller: &mut Caller, flags: u32) -> Result<()> {
    require_only(flags, linux::MCL_CURRENT | linux::MCL_FUTURE | linux::MCL_ONFAULT)?;
    match (flags & !linux::MCL_ONFAULT, flags & (linux::MCL_CURRENT | linux::MCL_ONFAULT)) {
        (0, _) => return Err(Errno::EINVAL),
        (_, linux::MCL_CURRENT) => bring_in(caller, 0..USER_END)?,
        (linux::MCL_FUTURE, _) => {}
        _ => caller.space.set_locked(0..USER_END, true)?,
    }
    caller.space.lock_future_regions(flags & linux::MCL_FUTURE != 0);
    Ok(())
}

pub fn munlockall(caller: &mut Caller) -> Result<()> {
    caller.space.lock_future_regions(false);
    caller.space.set_locked(0..USER_END, false)
}

pub fn membarrier(_: &mut Caller, command: u32, flags: u32) -> Result<u32> {
    require_only(flags, 0)?;
    match command {
        BARRIER_QUERY => return Ok(BARRIERS | BARRIER_REGISTRATIONS),
        _ if !command.is_power_of_two() => return Err(Errno::EINVAL),
        _ if command & BARRIERS != 0 => escrow_hal::paging::fence_every_cpu(),
        _ => require_only(command, BARRIER_REGISTRATIONS)?,
    }
    Ok(0)
}
