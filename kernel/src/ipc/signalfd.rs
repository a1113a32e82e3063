//! signalfd: the reader's own pending signals, as records. An abort puts back those that came from outside.

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Actor, Observer, Transaction, TxId, Var};
use zerocopy::IntoBytes;

use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::process::signal::{self, SIGNALFD_READERS, SignalSet, SignalfdSiginfo};
use crate::{Result, system};

pub struct SignalFd {
    mask: Var<SignalSet, WakeReaders>,
}

struct WakeReaders;

impl<V> Observer<V> for WakeReaders {
    fn changed(&self, _: &V) {
        SIGNALFD_READERS.wake_all();
    }
}

impl SignalFd {
    pub fn new(creator: Option<TxId>, mask: SignalSet) -> Self {
        Self { mask: Var::observed("signalfd mask", creator, mask.blockable(), WakeReaders) }
    }

    pub fn set_mask(&self, actor: Actor<'_>, new: SignalSet) -> Result<()> {
        self.mask.update(system::domain(), actor, |mask| Ok(core::mem::replace(mask, new.blockable())))?;
        // Other members see the shadow at once.
        SIGNALFD_READERS.wake_all();
        Ok(())
    }
}

impl FileOps for SignalFd {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<SignalfdSiginfo>())?;
        while io.buffer.remaining() >= size_of::<SignalfdSiginfo>()
            && let Some(info) = signal::dequeue(io.caller, self.mask.glance(io.tx()))
        {
            io.buffer.put(SignalfdSiginfo::new(info).as_bytes())?;
        }
        if io.buffer.done() == 0 { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn poll(&self, caller: &Caller, transaction: Option<&Transaction>) -> Ready {
        let pending = caller.process.signals.pending(caller.tx(), &caller.thread);
        if pending.0 & self.mask.glance(transaction).0 == 0 { Ready::empty() } else { Ready::IN }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&SIGNALFD_READERS)
    }
}
