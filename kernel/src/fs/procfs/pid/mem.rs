//! `/proc/PID/mem` and `/proc/PID/auxv`.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_txn::Actor;
use escrow_vfs::Whence;
use zerocopy::IntoBytes;

use super::{Subject, find};
use crate::Result;
use crate::file::{FileOps, Io, OpenFlags, Segment};
use crate::ipc::process_memory::{Direction, ProcessMemory};
use crate::mm::AddressSpace;
use crate::process::{Caller, Process, ptrace};

/// It is of one program, and is empty once the process has another.
struct Mem {
    process: Weak<Process>,
    space: Weak<AddressSpace>,
    position: AtomicU64,
}

fn reach(caller: &Caller, subject: Subject) -> Result<(Arc<Process>, Arc<AddressSpace>)> {
    let (process, thread) = find(subject.pid)?;
    let space = ptrace::with_access(
        caller,
        (&process, &thread),
        |ids| ids.fs,
        || process.space().ok_or(Errno::ESRCH),
    );
    Ok((process, space.map_err(|errno| if errno == Errno::EPERM { Errno::EACCES } else { errno })?))
}

pub fn auxv(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    Ok(reach(caller, subject)?.1.exec_layout().auxv.as_deref().unwrap_or_default().as_bytes().into())
}

pub fn open(caller: &Caller, subject: Subject, _: OpenFlags) -> Result<Box<dyn FileOps>> {
    let (process, space) = reach(caller, subject)?;
    Ok(Box::new(Mem {
        process: Arc::downgrade(&process),
        space: Arc::downgrade(&space),
        position: AtomicU64::new(0),
    }))
}

impl Mem {
    fn transfer(&self, io: &mut Io<'_, '_>, direction: Direction) -> Result<()> {
        let (process, space) = self.process.upgrade().zip(self.space.upgrade()).ok_or(Errno::ESRCH)?;
        let start = io.offset.unwrap_or_else(|| self.position.load(Relaxed));
        let memory = ProcessMemory { process, space, is_forced: true };
        let outcome =
            memory.transfer(io.caller, direction, Segment { address: start, len: u64::MAX }, io.buffer);
        if io.offset.is_none() {
            self.position.store(start + io.buffer.done() as u64, Relaxed);
        }
        outcome.map_err(|errno| if errno == Errno::EFAULT { Errno::EIO } else { errno })
    }
}

impl FileOps for Mem {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.transfer(io, Direction::Read)
            .or_else(|errno| if errno == Errno::ESRCH { Ok(()) } else { Err(errno) })
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        self.transfer(io, Direction::Write).or_else(|errno| {
            // The count is short, and the rest is not to be tried.
            io.buffer.limit_remaining(0);
            if errno == Errno::ESRCH { Ok(()) } else { Err(errno) }
        })
    }

    fn seek(&self, _: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        let base = match whence {
            Whence::Start => 0,
            Whence::Current => self.position.load(Relaxed),
            _ => return Err(Errno::EINVAL),
        };
        let position =
            base.checked_add_signed(distance).filter(|&to| to <= i64::MAX as u64).ok_or(Errno::EINVAL)?;
        self.position.store(position, Relaxed);
        Ok(position)
    }
}
