//! An open terminal, as programs that run on it have: the slave of a pseudo-terminal, or the screen.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::{PAGE_SIZE, WaitQueue, Woken};
use escrow_txn::queue::{End, Queue, Side};
use escrow_txn::{Actor, Transaction, TxId};
use linux_raw_sys::general::{ICANON, TOSTOP, VMIN, VTIME};

use super::buffer::Output;
use super::ioctl::Ioctl;
use super::n_tty::INPUT_CAPACITY;
use super::{Tty, job_control};
use crate::Result;
use crate::file::{ConnectionEnd, FileOps, Io, OpenFlags, Ready};
use crate::process::signal::{ERESTARTSYS, Signal};
use crate::process::{Awaits, Caller};

/// The unit of `VTIME`.
const NANOS_PER_TENTH: u64 = 100_000_000;

struct Slave {
    tty: Arc<Tty>,
    end: End,
    /// Those of the terminal when it was opened.
    revocations: u64,
}

impl Slave {
    fn is_hung_up(&self) -> bool {
        self.tty.is_hung_up() || self.tty.revocations.load(SeqCst) != self.revocations
    }
}

impl Tty {
    /// A session's leader that has no terminal gets this one, unless `flags` say otherwise.
    pub(super) fn open_slave(
        self: &Arc<Self>,
        caller: &Caller,
        flags: OpenFlags,
    ) -> Result<Box<dyn FileOps>> {
        if self.is_locked.glance(caller.tx()) || self.is_hung_up() {
            return Err(Errno::EIO);
        }
        let end = Queue::<Output>::lock(self, None).open(Side::Writing);
        let slave = Box::new(Slave { tty: self.clone(), end, revocations: self.revocations.load(SeqCst) });
        if flags.reads() && !flags.contains(OpenFlags::NO_TERMINAL) {
            job_control::acquire_if_free(caller, self);
        }
        Ok(slave)
    }

    pub(super) fn connection_end(&self, is_master: bool) -> ConnectionEnd {
        ConnectionEnd { connection: core::ptr::from_ref(self).addr(), side: is_master }
    }
}

/// Hands `accept` up to `limit` bytes of the buffer. They count as written only if it succeeds.
pub(super) fn offer(
    io: &mut Io<'_, '_>,
    limit: usize,
    accept: impl FnOnce(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let (before, mut bytes) = (io.buffer.done(), vec![0; io.buffer.remaining().min(limit)]);
    if limit == 0 && io.buffer.remaining() != 0 {
        return Err(Errno::EAGAIN);
    }
    io.buffer.take(&mut bytes).and_then(|()| accept(bytes)).inspect_err(|_| io.buffer.set_done(before))
}

impl FileOps for Slave {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (tty, caller, transaction) = (&self.tty, io.caller, io.tx());
        job_control::require_foreground(caller, tty, Signal::TTIN)?;
        let termios = tty.termios.glance(transaction);
        let (least, pause) = match termios.local(ICANON) {
            true => (1, 0),
            false => (termios.character(VMIN).into(), u64::from(termios.character(VTIME)) * NANOS_PER_TENTH),
        };
        // With a least count, the time runs only between bytes.
        let mut deadline = (least == 0).then(|| caller.deadline_after(pause));
        let _awaiting = caller.awaiting(Awaits::Peer(tty.connection_end(false)));
        while io.buffer.remaining() != 0 && !self.is_hung_up() {
            let input = tty.ldisc.lock().read(tty, transaction, io.buffer.remaining().min(INPUT_CAPACITY))?;
            if let Some(bytes) = input {
                io.buffer.put(&bytes)?;
                if termios.local(ICANON) || io.buffer.done() >= least {
                    break;
                }
                deadline = (pause != 0).then(|| time::now() + pause);
                continue;
            } else if !io.may_wait && (least, pause) != (0, 0) {
                return Err(Errno::EAGAIN);
            }
            let has_input = || tty.ldisc.lock().input_len(tty, &tty.termios.glance(transaction)) != 0;
            match caller.wait(&tty.events, deadline, || (self.is_hung_up() || has_input()).then_some(())) {
                Ok(()) => {}
                Err(Woken::TimedOut) => break,
                Err(Woken::Interrupted) => return Err(ERESTARTSYS),
            }
        }
        Ok(())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (tty, transaction) = (&self.tty, io.tx());
        if tty.termios.peek(transaction, |termios| termios.local(TOSTOP)) {
            job_control::require_foreground(io.caller, tty, Signal::TTOU)?;
        }
        offer(io, PAGE_SIZE, |bytes| match self.is_hung_up() {
            true => Err(Errno::EIO),
            false => tty.ldisc.lock().write(tty, transaction, &bytes),
        })
    }

    fn readiness(&self, transaction: Option<&Transaction>) -> Option<Ready> {
        let tty = &self.tty;
        if self.is_hung_up() {
            return Some(Ready::IN | Ready::OUT | Ready::ERROR | Ready::HUNG_UP);
        }
        let (termios, ldisc, mut ready) = (tty.termios.glance(transaction), tty.ldisc.lock(), Ready::empty());
        let counts = !termios.local(ICANON) && termios.character(VTIME) == 0;
        let least = if counts { termios.character(VMIN).max(1).into() } else { 1 };
        ready.set(Ready::IN, ldisc.input_len(tty, &termios) >= least);
        ready.set(Ready::OUT, ldisc.accepts_writes(tty, transaction));
        Some(ready)
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.tty.events)
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        if self.is_hung_up() {
            return Err(Errno::EIO);
        }
        Ioctl { tty: &self.tty, is_master: false, caller, actor, argument }.serve(request)
    }

    fn is_terminal(&self) -> bool {
        true
    }

    fn connection_end(&self) -> Option<ConnectionEnd> {
        Some(self.tty.connection_end(false))
    }

    fn set_closed_by(&self, transaction: Option<TxId>) {
        Queue::<Output>::lock(&self.tty, None).set_closed_in(&self.end, transaction);
    }
}

impl Drop for Slave {
    fn drop(&mut self) {
        Queue::<Output>::lock(&self.tty, None).close(&self.end);
    }
}
