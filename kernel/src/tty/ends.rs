//! The two sides of a terminal as open files.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_sync::{PAGE_SIZE, WaitQueue, Woken};
use linux_raw_sys::general::{ICANON, TOSTOP, VMIN, VTIME};

use super::discipline::{CAPACITY, Key};
use super::requests::Request;
use super::{State, Terminal, pts, sessions};
use crate::Result;
use crate::file::{FileOps, Io, OpenFlags, Ready, Wire};
use crate::process::signal::{RESTART_IF_ASKED, Signal};
use crate::process::{Awaits, Caller};

/// The unit of `VTIME`.
const NANOS_PER_TENTH: u64 = 100_000_000;

pub struct Master(pub(super) Arc<Terminal>);

pub struct Slave {
    terminal: Arc<Terminal>,
    closed_in: AtomicU64,
}

impl Terminal {
    /// A session's leader that has no terminal gets this one, unless `flags` say otherwise.
    pub(super) fn open_slave(
        self: &Arc<Self>,
        caller: &Caller,
        flags: OpenFlags,
    ) -> Result<Box<dyn FileOps>> {
        self.change(|state| {
            if state.is_locked || state.is_hung_up {
                return Err(Errno::EIO);
            }
            (state.slaves, state.has_had_slave) = (state.slaves + 1, true);
            Ok(())
        })?;
        let slave = Box::new(Slave { terminal: self.clone(), closed_in: AtomicU64::new(0) });
        if flags.reads() && !flags.contains(OpenFlags::NO_TERMINAL) {
            // The file opens whether or not the caller is one that can have it.
            let _ = sessions::acquire(caller, self);
        }
        Ok(slave)
    }

    fn wire(&self, is_master: bool) -> Wire {
        Wire { connection: core::ptr::from_ref(self).addr(), side: is_master }
    }
}

/// Hands `accept` up to `limit` bytes of the buffer. They count as written only if it succeeds.
fn offer(io: &mut Io<'_, '_>, limit: usize, accept: impl FnOnce(Vec<u8>) -> Result<()>) -> Result<()> {
    let (before, mut bytes) = (io.buffer.done(), vec![0; io.buffer.remaining().min(limit)]);
    if limit == 0 && io.buffer.remaining() != 0 {
        return Err(Errno::EAGAIN);
    }
    io.buffer.take(&mut bytes).and_then(|()| accept(bytes)).inspect_err(|_| io.buffer.set_done(before))
}

impl Slave {
    /// Moves what there is to the buffer. False if there was nothing, not even an end of file.
    fn take_input(&self, io: &mut Io<'_, '_>) -> Result<bool> {
        let mut state = self.terminal.state.lock();
        let (waiting, limit) = (state.discipline.input.len(0), io.buffer.remaining().min(CAPACITY));
        if waiting == 0 {
            return Ok(false);
        }
        let view = self.terminal.enter(&mut state, io.transaction, waiting.min(limit) * size_of::<Key>())?;
        let bytes = state.discipline.take(view, limit);
        drop(state);
        self.terminal.events.wake_all();
        io.buffer.put(&bytes).map(|()| true)
    }
}

impl FileOps for Slave {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (terminal, caller) = (&self.terminal, io.caller);
        sessions::require_foreground(caller, terminal, Signal::TTIN)?;
        let modes = terminal.state.lock().discipline.modes;
        let (least, pause) = match modes.local(ICANON) {
            true => (1, 0),
            false => (modes.character(VMIN).into(), u64::from(modes.character(VTIME)) * NANOS_PER_TENTH),
        };
        // With a least count, the time runs only between bytes.
        let mut deadline = (least == 0).then(|| caller.deadline_after(pause));
        let _awaiting = caller.awaiting(Awaits::Peer(terminal.wire(false)));
        while io.buffer.remaining() != 0 && !terminal.state.lock().is_hung_up {
            if self.take_input(io)? {
                if modes.local(ICANON) || io.buffer.done() >= least {
                    break;
                }
                deadline = (pause != 0).then(|| time::now() + pause);
                continue;
            } else if !io.may_wait && (least, pause) != (0, 0) {
                return Err(Errno::EAGAIN);
            }
            let has_news = || {
                let state = terminal.state.lock();
                (state.is_hung_up || state.discipline.input.len(0) != 0).then_some(())
            };
            match caller.wait(&terminal.events, deadline, has_news) {
                Ok(()) => {}
                Err(Woken::TimedOut) => break,
                Err(Woken::Interrupted) => return Err(RESTART_IF_ASKED),
            }
        }
        Ok(())
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (terminal, transaction) = (&self.terminal, io.transaction);
        let modes = terminal.state.lock().discipline.modes;
        if modes.local(TOSTOP) {
            sessions::require_foreground(io.caller, terminal, Signal::TTOU)?;
        }
        let accept = |state: &mut State, bytes: &[u8]| match () {
            _ if state.is_hung_up => Err(Errno::EIO),
            _ if !state.discipline.output.accepts_writes() && !bytes.is_empty() => Err(Errno::EAGAIN),
            _ => {
                let may_grow = bytes.iter().filter(|byte| b"\n\t".contains(byte)).count();
                let view = terminal.enter(state, transaction, bytes.len() + 7 * may_grow)?;
                state.discipline.output.write(&modes, view, bytes);
                Ok(())
            }
        };
        offer(io, PAGE_SIZE, |bytes| accept(&mut terminal.state.lock(), &bytes))?;
        terminal.events.wake_all();
        Ok(())
    }

    fn ready(&self, _: u64) -> Ready {
        let state = self.terminal.state.lock();
        if state.is_hung_up {
            return Ready::IN | Ready::OUT | Ready::ERROR | Ready::HUNG_UP;
        }
        let (modes, mut ready) = (&state.discipline.modes, Ready::empty());
        let counts = !modes.local(ICANON) && modes.character(VTIME) == 0;
        let least = if counts { modes.character(VMIN).max(1).into() } else { 1 };
        ready.set(Ready::IN, state.discipline.input.len(0) >= least);
        ready.set(Ready::OUT, state.discipline.output.accepts_writes());
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.terminal.events)
    }

    fn ioctl(&self, caller: &Caller, view: u64, request: u32, argument: u64) -> Result<u64> {
        Request::new(&self.terminal, false, caller, view, argument).serve(request)
    }

    fn is_terminal(&self) -> bool {
        true
    }

    fn wire(&self) -> Option<Wire> {
        Some(self.terminal.wire(false))
    }

    fn set_closed_in(&self, transaction: u64) {
        let old = self.closed_in.swap(transaction, SeqCst);
        self.terminal.change(|state| {
            let closed_in = &mut state.slaves_closed_in;
            closed_in.iter().position(|&id| id == old).map(|index| closed_in.swap_remove(index));
            closed_in.extend((transaction != 0).then_some(transaction));
        });
    }
}

impl Drop for Slave {
    fn drop(&mut self) {
        self.set_closed_in(0);
        self.terminal.change(|state| state.slaves -= 1);
    }
}

impl FileOps for Master {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (mut state, view) = (self.0.state.lock(), io.transaction.map_or(0, |own| own.id()));
        let len = state.discipline.output.bytes.len(view).min(io.buffer.remaining()).min(16 * PAGE_SIZE);
        if len == 0 && io.buffer.remaining() != 0 {
            return Err(if state.slaves_have_left(view) { Errno::EIO } else { Errno::EAGAIN });
        }
        let view = self.0.enter(&mut state, io.transaction, len)?;
        let bytes = state.discipline.output.bytes.take(view, len);
        drop(state);
        self.0.events.wake_all();
        io.buffer.put(&bytes)
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (terminal, viewer, origin) =
            (self.0.clone(), self.0.viewer(io.transaction), io.caller.transaction_id());
        let state = self.0.state.lock();
        let (room, is_unread) = (state.discipline.room(), state.slaves_have_left(origin));
        drop(state);
        if room == 0 && is_unread && io.may_wait {
            return Err(Errno::EIO);
        }
        offer(io, room, |keys| match viewer {
            Some(own) => {
                own.vfs_tx.transaction.charge(keys.len())?;
                own.at_commit(move || terminal.type_keys(&keys, 0))
            }
            None => {
                terminal.type_keys(&keys, origin);
                Ok(())
            }
        })
    }

    fn ready(&self, view: u64) -> Ready {
        let (state, mut ready) = (self.0.state.lock(), Ready::empty());
        ready.set(Ready::IN, state.discipline.output.bytes.len(view) != 0);
        ready.set(Ready::OUT, state.discipline.room() != 0);
        ready.set(Ready::HUNG_UP, state.slaves_have_left(view));
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.0.events)
    }

    fn ioctl(&self, caller: &Caller, view: u64, request: u32, argument: u64) -> Result<u64> {
        Request::new(&self.0, true, caller, view, argument).serve(request)
    }

    fn is_terminal(&self) -> bool {
        true
    }

    fn wire(&self) -> Option<Wire> {
        Some(self.0.wire(true))
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        pts::remove(&self.0);
        // The signal comes first, so that a leader which is reading does not take it for an end of file.
        sessions::hang_up(&self.0);
        self.0.change(|state| state.is_hung_up = true);
    }
}
