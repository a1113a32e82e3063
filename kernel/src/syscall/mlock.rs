//! `mlock` and its relatives, which keep pages in memory.
//!
//! There is no swap, so a page stays from its first touch unless it is a file's. Locking is therefore touching,
//! and telling reclaim to pass the VMA by.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;
use linux_raw_sys::general as linux;

use super::require_only;
use crate::Result;
use crate::mm::{FaultError, FaultKind, PAGE, reclaim};
use crate::process::Caller;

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
    let next = |start| caller.space.first_vma_in(start..range.end);
    let vmas = core::iter::successors(next(range.start), |(_, vma)| next(vma.end));
    let vmas = vmas.filter(|(_, vma)| vma.access.read || vma.access.write);
    let parts = vmas.map(|(start, vma)| {
        // Writing would make a shared page dirty, and reading would leave a private one to be copied later.
        let kind = if vma.access.write && !vma.is_shared() { FaultKind::Write } else { FaultKind::Read };
        (start..vma.end, kind)
    });
    if !reclaim::could_ever_supply(parts.clone().map(|(part, _)| part.end.saturating_sub(part.start)).sum()) {
        return Err(Errno::ENOMEM);
    }
    caller.space.set_locked(range.clone(), true)?;
    for (address, kind) in
        parts.flat_map(|(part, kind)| part.step_by(PAGE as usize).map(move |page| (page, kind)))
    {
        escrow_sync::cond_resched();
        match caller.fault(address, kind) {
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
    caller.space.lock_future_vmas(flags & linux::MCL_FUTURE != 0);
    Ok(())
}

pub fn munlockall(caller: &mut Caller) -> Result<()> {
    caller.space.lock_future_vmas(false);
    caller.space.set_locked(0..USER_END, false)
}
