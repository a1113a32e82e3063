//! What can be set through a process's files: `comm`, `coredump_filter` and `oom_score_adj`.

use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::memory;

use super::{find, may_trace};
use crate::fs::kernfs::{Subject, line, number};
use crate::mm::oom_kill::{NEVER_KILL, badness};
use crate::process::coredump::CoreFilter;
use crate::process::{Caller, Comm, INIT};
use crate::{Result, system};

pub(super) fn comm(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    Ok([find(subject.pid)?.1.comm.glance(caller.tx()).as_bytes(), b"\n"].concat())
}

/// Only the threads of its own process can name a thread.
pub(super) fn set_comm(caller: &Caller, subject: Subject, name: &[u8]) -> Result<()> {
    let (process, thread) = find(subject.pid)?;
    if process.pid != caller.process.pid {
        return Err(Errno::EINVAL);
    }
    thread.comm.update(system::domain(), caller.actor(), |comm| {
        *comm = Comm::new(name.split(|&byte| byte == 0).next().unwrap_or_default());
        Ok(())
    })
}

pub(super) fn core_filter(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    line(format_args!("{:08x}", find(subject.pid)?.0.attributes.glance(caller.tx()).core_filter.bits()))
}

/// The number is written as in C.
pub(super) fn set_core_filter(caller: &Caller, subject: Subject, text: &[u8]) -> Result<()> {
    let text = str::from_utf8(text).map_err(|_| Errno::EINVAL)?.trim();
    let (digits, radix) =
        text.strip_prefix("0x").map_or((text, if text.starts_with('0') { 8 } else { 10 }), |hex| (hex, 16));
    let bits = u32::from_str_radix(digits, radix).map_err(|_| Errno::EINVAL)?;
    if !may_trace(&caller.context(), subject) {
        return Err(Errno::EACCES);
    }
    find(subject.pid)?.0.attributes.update(system::domain(), caller.actor(), |own| {
        own.core_filter = CoreFilter::from_bits_truncate(bits as u16);
        Ok(())
    })
}

/// From 0 to 1333, on Linux's scale.
pub(super) fn oom_score(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let (process, total) = (find(subject.pid)?.0, memory::total_pages() as i64);
    let adjustment = process.attributes.glance(caller.tx()).oom_score_adj;
    let space = process.space().filter(|_| process.pid != INIT);
    let badness = space.and_then(|space| badness(space.footprint(), adjustment, u64::MAX));
    line(badness.map_or(0, |badness| (1000 + badness * 1000 / total) * 2 / 3))
}

pub(super) fn oom_score_adj(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    line(find(subject.pid)?.0.attributes.glance(caller.tx()).oom_score_adj)
}

pub(super) fn set_oom_score_adj(caller: &Caller, subject: Subject, text: &[u8]) -> Result<()> {
    let (new, is_privileged) =
        (number(text)?, caller.credentials.require(Capabilities::SYS_RESOURCE).is_ok());
    if !(NEVER_KILL..=-NEVER_KILL).contains(&new) {
        return Err(Errno::EINVAL);
    } else if !is_privileged && !may_trace(&caller.context(), subject) {
        return Err(Errno::EACCES);
    }
    find(subject.pid)?.0.attributes.update(system::domain(), caller.actor(), |own| {
        if is_privileged {
            own.oom_score_adj_min = new;
        } else if new < own.oom_score_adj_min {
            return Err(Errno::EACCES);
        }
        own.oom_score_adj = new;
        Ok(())
    })
}
