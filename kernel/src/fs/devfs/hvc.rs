//! `/dev/hvc0`: raw bytes to and from the launcher.

use alloc::sync::Arc;
use alloc::vec;

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, WaitQueue};

use crate::drivers::VirtioConsole;
use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::{Result, tx};

pub(super) struct Hvc(pub Arc<VirtioConsole>);

impl Hvc {
    fn scratch(io: &Io<'_, '_>) -> Result<alloc::vec::Vec<u8>> {
        if io.tx().is_some() {
            tx::permit_unsupported(io.caller, "I/O on /dev/hvc0")?;
        }
        Ok(vec![0; io.buffer.remaining().min(16 * PAGE_SIZE)])
    }
}

impl FileOps for Hvc {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let mut bytes = Self::scratch(io)?;
        match self.0.try_read(&mut bytes) {
            0 if !bytes.is_empty() => Err(Errno::EAGAIN),
            len => io.buffer.put(&bytes[..len]),
        }
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (before, mut bytes) = (io.buffer.done(), Self::scratch(io)?);
        let sent = io.buffer.take(&mut bytes).map(|()| self.0.try_write(&bytes));
        io.buffer.set_done(before + sent.unwrap_or(0));
        if sent? < bytes.len() { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    fn poll(&self, _: &Caller, _: Option<&escrow_txn::Transaction>) -> Ready {
        let mut ready = Ready::empty();
        ready.set(Ready::IN, self.0.can_read());
        ready.set(Ready::OUT, self.0.can_write());
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(self.0.events())
    }
}
