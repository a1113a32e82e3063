//! signalfd: the reader's own pending signals, as records. An abort puts back those that came from outside.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use zerocopy::IntoBytes;

use crate::Result;
use crate::file::undo::{Undo, Within};
use crate::file::{FileOps, Io, Ready};
use crate::process::Caller;
use crate::process::signal::{ARRIVALS, Record, SignalSet};

pub struct SignalFile {
    wanted: Arc<AtomicU64>,
    undo: Undo,
}

impl SignalFile {
    pub fn new(caller: &Caller, wanted: SignalSet) -> Self {
        Self { wanted: Arc::new(AtomicU64::new(wanted.0)), undo: Undo::new(caller.transaction_id()) }
    }

    fn wanted(&self) -> SignalSet {
        SignalSet(self.wanted.load(SeqCst)).blockable()
    }

    pub fn set_wanted(&self, within: Within<'_>, new: SignalSet) -> Result<()> {
        let store = |wanted: &AtomicU64, set: SignalSet| {
            wanted.store(set.0, SeqCst);
            ARRIVALS.wake_all();
        };
        let (wanted, old) = (self.wanted.clone(), self.wanted());
        self.undo.save(within, move || store(&wanted, old)).map(|()| store(&self.wanted, new))
    }
}

impl FileOps for SignalFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        io.require_room(size_of::<Record>())?;
        while io.buffer.remaining() >= size_of::<Record>()
            && let Some(info) = io.caller.take_signal(self.wanted())
        {
            io.buffer.put(Record::new(info).as_bytes())?;
        }
        if io.buffer.done() == 0 { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn ready_for(&self, caller: &Caller, _view: u64) -> Ready {
        let pending = caller.process.signals.pending_for(&caller.thread);
        if pending.0 & self.wanted().0 == 0 { Ready::empty() } else { Ready::IN }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&ARRIVALS)
    }
}
