//! The master of a pseudo-terminal, which opening `/dev/ptmx` gives.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, WaitQueue};
use escrow_txn::queue::{Queue, Side, View};
use escrow_txn::{Actor, Transaction};

use super::buffer::{self, Output};
use super::ioctl::Ioctl;
use super::termios::Winsize;
use super::tty_io::offer;
use super::{Effect, Tty, devpts, job_control, n_tty};
use crate::Result;
use crate::file::{ConnectionEnd, FileOps, Io, Ready};
use crate::process::Caller;

/// What a terminal with full queues is taken to cost.
const TTY_BYTES: usize = 48 << 10;

struct Master {
    tty: Arc<Tty>,
    /// If it closes while this transaction is open, a member has closed it.
    opener: Weak<Transaction>,
}

pub fn open_master(caller: &Caller, instance: devpts::Instance) -> Result<Box<dyn FileOps>> {
    let charge = caller.charge(TTY_BYTES, Errno::ENOSPC)?;
    let new = |device| Tty::new(device, caller.tx_id(), Winsize::default(), Arc::default(), Some(charge));
    let opener = caller.actor().member_of.map_or(Weak::new(), Arc::downgrade);
    Ok(Box::new(Master { tty: devpts::add(caller, instance, new)?, opener }))
}

/// Whether nothing will come after the output that is there.
fn slaves_have_left(output: &View<'_, Output>) -> bool {
    output.times_opened(Side::Writing) != 0 && !output.is_open(Side::Writing)
}

impl FileOps for Master {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let output = Queue::<Output>::lock(&self.tty, io.tx());
        if output.is_empty() && io.buffer.remaining() != 0 {
            return Err(if slaves_have_left(&output) { Errno::EIO } else { Errno::EAGAIN });
        }
        let bytes = buffer::read(output, io.buffer.remaining().min(16 * PAGE_SIZE))?;
        io.buffer.put(&bytes)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (tty, actor, room) = (&self.tty, io.actor, n_tty::input_room(&self.tty));
        if room == 0 && io.may_wait && slaves_have_left(&tty.output.view(io.caller.tx())) {
            return Err(Errno::EIO);
        }
        offer(io, room, |keys| tty.apply_or_hold(actor, Effect::Keys(keys.into())))
    }

    fn readiness(&self, transaction: Option<&Transaction>) -> Option<Ready> {
        let mut ready = if n_tty::input_room(&self.tty) == 0 { Ready::empty() } else { Ready::OUT };
        let output = self.tty.output.view(transaction);
        ready.set(Ready::IN, !output.is_empty());
        ready.set(Ready::HUNG_UP, slaves_have_left(&output));
        Some(ready)
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.tty.events)
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        Ioctl { tty: &self.tty, is_master: true, caller, actor, argument }.serve(request)
    }

    fn is_terminal(&self) -> bool {
        true
    }

    fn connection_end(&self) -> Option<ConnectionEnd> {
        Some(self.tty.connection_end(true))
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        devpts::remove(&self.tty);
        // The signal comes first, so that a leader which is reading does not take it for an end of file.
        job_control::hang_up(&self.tty, self.opener.upgrade().as_deref().filter(|own| !own.has_ended()));
        self.tty.is_hung_up.store(true, SeqCst);
        self.tty.events.wake_all();
    }
}
