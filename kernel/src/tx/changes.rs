//! A descriptor that reads a transaction's list of changes, as it was when the descriptor was opened.

use escrow_abi::Errno;
use escrow_sync::{Mutex, cond_resched};
use escrow_txn::{Actor, Var};
use escrow_vfs::{ChangeList, Whence};

use crate::file::{FileOps, Io};
use crate::mm::quota::{Charge, Quota};
use crate::process::Caller;
use crate::{Result, system};

/// The bytes that go to a program at once.
pub const PIECE: usize = 2048;

pub struct ChangesFile {
    list: Mutex<ChangeList>,
    size: u64,
    position: Var<u64>,
    /// The descriptor can outlive the transaction, and with it that budget.
    _charge: Charge,
}

impl ChangesFile {
    pub fn new(caller: &Caller, list: ChangeList) -> Result<Self> {
        Ok(Self {
            _charge: Quota::of(caller).charge(list.memory())?,
            size: list.size(),
            list: Mutex::new(list),
            position: Var::new("file offset", caller.tx_id(), 0),
        })
    }

    /// Gives the old position and the new.
    fn move_position(&self, actor: Actor<'_>, to: impl Fn(u64) -> Option<u64>) -> Result<(u64, u64)> {
        self.position.update(system::domain(), actor, |position| {
            let new = to(*position).filter(|&to| to <= i64::MAX as u64).ok_or(Errno::EINVAL)?;
            Ok((core::mem::replace(position, new), new))
        })
    }

    /// A signal, or the end, cuts the count short.
    fn read_at(&self, io: &mut Io<'_, '_>, start: u64) -> Result<()> {
        let mut piece = [0; PIECE];
        while io.buffer.remaining() != 0 && (io.buffer.done() == 0 || !io.caller.must_attend()) {
            let room = PIECE.min(io.buffer.remaining());
            let len = self.list.lock().read_at(start + io.buffer.done() as u64, &mut piece[..room]);
            if len == 0 {
                break;
            }
            io.buffer.put(&piece[..len])?;
            cond_resched();
        }
        Ok(())
    }
}

impl FileOps for ChangesFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        if let Some(offset) = io.offset {
            return self.read_at(io, offset);
        }
        // The position moves first, so that two readers get different parts.
        let len = io.buffer.remaining() as u64;
        let (start, end) =
            self.move_position(io.actor, |now| Some(now + len.min(self.size.saturating_sub(now))))?;
        let outcome = self.read_at(io, start);
        let unread = end - start - io.buffer.done() as u64;
        if unread != 0 {
            self.move_position(io.actor, |now| Some(now.saturating_sub(unread)))?;
        }
        outcome
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn seek(&self, actor: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        if (whence, distance) == (Whence::Current, 0) {
            return self.position.read(system::domain(), actor);
        }
        let moved = self.move_position(actor, |now| match whence {
            Whence::Start => 0u64.checked_add_signed(distance),
            Whence::Current => now.checked_add_signed(distance),
            Whence::End => self.size.checked_add_signed(distance),
            Whence::Data | Whence::Hole => None,
        });
        Ok(moved?.1)
    }
}
