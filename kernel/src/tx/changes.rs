//! A descriptor that reads a transaction's list of changes, as it was when the descriptor was opened.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::{Mutex, cond_resched};
use escrow_vfs::{ChangeList, Whence};

use crate::Result;
use crate::file::undo::Undo;
use crate::file::{FileOps, Io};
use crate::mm::quota::{Charge, Quota};
use crate::process::Caller;

/// The bytes that go to a program at once.
pub const PIECE: usize = 2048;

pub struct ChangesFile {
    list: Mutex<ChangeList>,
    size: u64,
    position: Arc<AtomicU64>,
    undo: Undo,
    /// The descriptor can outlive the transaction, and with it that budget.
    _charge: Charge,
}

impl ChangesFile {
    pub fn new(caller: &Caller, list: ChangeList) -> Result<Self> {
        Ok(Self {
            _charge: Quota::of(caller).charge(list.memory())?,
            size: list.size(),
            list: Mutex::new(list),
            position: Arc::default(),
            undo: Undo::new(caller.transaction_id()),
        })
    }
}

impl FileOps for ChangesFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let mut piece = [0; PIECE];
        if io.offset.is_none() {
            let (position, old) = (self.position.clone(), self.position.load(Relaxed));
            self.undo.save(io.transaction, move || position.store(old, Relaxed))?;
        }
        // A signal, or the end, cuts the count short.
        while io.buffer.remaining() != 0 && (io.buffer.done() == 0 || !io.caller.must_attend()) {
            let (mut list, before) = (self.list.lock(), io.buffer.done());
            let offset = io.offset.map_or_else(|| self.position.load(Relaxed), |start| start + before as u64);
            let len = list.read_at(offset, &mut piece[..PIECE.min(io.buffer.remaining())]);
            if len == 0 {
                break;
            }
            let outcome = io.buffer.put(&piece[..len]);
            if io.offset.is_none() {
                self.position.store(offset + (io.buffer.done() - before) as u64, Relaxed);
            }
            outcome?;
            drop(list);
            cond_resched();
        }
        Ok(())
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn seek(&self, whence: Whence, distance: i64) -> Result<u64> {
        let _no_reader = self.list.lock();
        let base = match whence {
            Whence::Start => 0,
            Whence::Current => self.position.load(Relaxed),
            Whence::End => self.size,
            Whence::Data | Whence::Hole => return Err(Errno::EINVAL),
        };
        let position =
            base.checked_add_signed(distance).filter(|&to| to <= i64::MAX as u64).ok_or(Errno::EINVAL)?;
        self.position.store(position, Relaxed);
        Ok(position)
    }
}
