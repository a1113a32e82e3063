//! Moving data between a call's buffer and another process's memory.

use alloc::sync::Arc;

use escrow_sync::PAGE_SIZE;

use crate::file::{Buffer, Segment};
use crate::mm::AddressSpace;
use crate::mm::remote::in_page;
use crate::process::{Caller, Process, ptrace};
use crate::{Result, tx};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

/// Memory that the caller has been found to have the right to reach.
pub struct ProcessMemory {
    pub process: Arc<Process>,
    pub space: Arc<AddressSpace>,
    /// See [`Remote`](crate::mm::remote::Remote).
    pub is_forced: bool,
}

impl ProcessMemory {
    /// Moves as much of `range` as the buffer takes, a page at a time.
    pub fn transfer(
        &self,
        caller: &Caller,
        direction: Direction,
        mut range: Segment,
        buffer: &mut Buffer<'_>,
    ) -> Result<()> {
        let Self { process, space, is_forced } = self;
        let is_undone = |tx| process.is_created_in(tx) || process.pid == caller.process.pid;
        if direction == Direction::Write && !caller.tx().is_none_or(is_undone) {
            tx::permit_unsupported(caller, "a write to an older process's memory")?;
        }
        let mut page = [0; PAGE_SIZE];
        while range.len != 0 && buffer.remaining() != 0 {
            let Segment { address, len } = range;
            let (bytes, done) =
                (&mut page[..in_page(address, buffer.remaining().min(len as usize))], buffer.done());
            if direction == Direction::Read {
                ptrace::memory_of(caller, process, space, *is_forced, |memory| memory.read(address, bytes))?;
                buffer.put(bytes)?;
            } else {
                let write = |bytes: &[u8]| {
                    ptrace::memory_of(caller, process, space, *is_forced, |memory| {
                        memory.write(address, bytes)
                    })
                };
                buffer.take(bytes).and_then(|()| write(bytes)).inspect_err(|_| buffer.set_done(done))?;
            }
            range = Segment { address: address + bytes.len() as u64, len: len - bytes.len() as u64 };
        }
        Ok(())
    }
}
