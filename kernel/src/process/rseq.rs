//! Restartable sequences: a thread's memory says which CPU it is on, and a critical section that it has named there
//! starts again if the thread is preempted, moved or signalled.
//!
//! Every thread of glibc has an area, so the way back to a program only compares the count of its context switches.

use escrow_abi::Errno;
use escrow_hal::cpu;
use escrow_hal::user::USER_END;
use zerocopy::{FromBytes, IntoBytes};

use super::signal::Signal;
use super::{Caller, ExitStatus};
use crate::Result;
use crate::mm::uaccess::Pointer;

/// Of `struct rseq`, and also its alignment.
const AREA_LEN: u32 = 32;
/// It starts with the CPU's number twice. Then come the address of the section, and flags.
const SECTION_OFFSET: u64 = 8;
/// What the two numbers are with no area.
const UNREGISTERED: [u32; 2] = [0, u32::MAX];

/// It is checkpointed with the memory that it describes.
#[derive(Clone, Copy, Default)]
pub struct Rseq {
    /// Zero if there is none.
    area: u64,
    /// What must come just before the address that a section aborts to.
    signature: u32,
    /// What the area says.
    cpu: u32,
    /// One more than the thread's context switches when the area was last brought up to date, or zero.
    seen: u64,
}

/// `struct rseq_cs`
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Section {
    version_and_flags: u64,
    start: u64,
    len: u64,
    abort: u64,
}

impl Rseq {
    pub(super) fn for_child(self) -> Self {
        Self { seen: 0, ..self }
    }
}

pub fn register(caller: &mut Caller, area: u64, len: u32, signature: u32) -> Result<()> {
    if caller.registered.rseq.area != 0 {
        return require_own(caller, area, len, signature).and(Err(Errno::EBUSY));
    } else if len != AREA_LEN || !area.is_multiple_of(AREA_LEN.into()) {
        return Err(Errno::EINVAL);
    }
    let cpu = cpu::id() as u32;
    caller.write(Pointer::new(area), &[cpu; 2])?;
    caller.registered.rseq = Rseq { area, signature, cpu, seen: 0 };
    Ok(())
}

pub fn unregister(caller: &mut Caller, area: u64, len: u32, signature: u32) -> Result<()> {
    require_own(caller, area, len, signature)?;
    caller.write(Pointer::new(area), &UNREGISTERED).map(|()| caller.registered.rseq = Rseq::default())
}

fn require_own(caller: &Caller, area: u64, len: u32, signature: u32) -> Result<()> {
    match caller.registered.rseq {
        own if own.area == 0 || own.area != area || len != AREA_LEN => Err(Errno::EINVAL),
        own if own.signature != signature => Err(Errno::EPERM),
        _ => Ok(()),
    }
}

#[inline]
pub(super) fn is_stale(caller: &Caller) -> bool {
    caller.registered.rseq.seen != caller.thread.runner.switches() + 1
}

/// The thread has been off its CPU, or is about to run a handler. It may sleep, and so be stale again.
pub(super) fn resume(caller: &mut Caller) {
    caller.registered.rseq.seen = caller.thread.runner.switches() + 1;
    if caller.registered.rseq.area == 0 {
        return;
    }
    match abort_section(caller).and_then(|()| update_cpu(caller)) {
        Ok(()) => {}
        // As after a page fault, the thread has something to see to first.
        Err(errno) if matches!(errno, Errno::RESTART | Errno::ECANCELED) || caller.is_dying() => {
            caller.registered.rseq.seen = 0;
            escrow_sync::cond_resched();
        }
        Err(_) => caller.process.terminate(ExitStatus::killed(Signal::SEGV)),
    }
}

fn update_cpu(caller: &mut Caller) -> Result<()> {
    let cpu = cpu::id() as u32;
    if caller.registered.rseq.cpu != cpu {
        caller.write(Pointer::new(caller.registered.rseq.area), &[cpu; 2])?;
        caller.registered.rseq.cpu = cpu;
    }
    Ok(())
}

fn abort_section(caller: &mut Caller) -> Result<()> {
    let Rseq { area, signature, .. } = caller.registered.rseq;
    let pointer = Pointer::<u64>::new(area + SECTION_OFFSET);
    let Some(section) = caller.read_unless_null(Pointer::<Section>::new(caller.read(pointer)?))? else {
        return Ok(());
    };
    let range = section.start..section.start.saturating_add(section.len);
    if section.version_and_flags != 0
        || range.end.max(section.abort) >= USER_END
        || range.contains(&section.abort)
        || caller.read(Pointer::<u32>::new(section.abort.wrapping_sub(4)))? != signature
    {
        return Err(Errno::EINVAL);
    }
    caller.write(pointer, &0)?;
    if range.contains(&caller.registers.rip) {
        caller.registers.rip = section.abort;
    }
    Ok(())
}
