//! The `ioctl` requests of a terminal.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use linux_raw_sys::general as linux;
use linux_raw_sys::ioctl::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::discipline::Key;
use super::modes::{Modes, WindowSize};
use super::sessions::{self, Control};
use super::{State, Terminal, pts};
use crate::Result;
use crate::file::{OpenFile, OpenFlags};
use crate::mm::user::Pointer;
use crate::process::signal::Signal;
use crate::process::{Caller, Pid, table};
use crate::tx::Transaction;

pub(super) struct Request<'a> {
    terminal: &'a Arc<Terminal>,
    is_master: bool,
    caller: &'a Caller,
    /// The caller's transaction, unless that uses the terminal directly.
    viewer: Option<&'a Arc<Transaction>>,
    argument: u64,
}

impl<'a> Request<'a> {
    pub fn new(
        terminal: &'a Arc<Terminal>,
        is_master: bool,
        caller: &'a Caller,
        view: u64,
        argument: u64,
    ) -> Self {
        let viewer = terminal.viewer(caller.transaction().filter(|_| view != 0));
        Self { terminal, is_master, caller, viewer, argument }
    }

    pub fn serve(&self, request: u32) -> Result<u64> {
        let view = self.viewer.map_or(0, |own| own.id());
        let (modes, size) = self.look(|state| (state.discipline.modes, state.size));
        match request {
            _ if self.look(|state| state.is_hung_up) => Err(Errno::EIO),
            TCGETS => self.caller.write_bytes(self.argument, &modes.as_bytes()[..Modes::SHORT_LEN]),
            TCGETS2 => self.give(modes),
            // Output is with the master as soon as it is written, so there is none to wait for.
            TCSETS | TCSETSW | TCSETSF => self.set_modes(modes, Modes::SHORT_LEN, request == TCSETSF),
            TCSETS2 | TCSETSW2 | TCSETSF2 => self.set_modes(modes, size_of::<Modes>(), request == TCSETSF2),
            TCSBRK | TCSBRKP => self.require_foreground(),
            TIOCOUTQ | TIOCGETD => self.give(0_u32),
            TCFLSH => self.flush(),
            TCXONC => self.control_flow(modes),
            FIONREAD if self.is_master => {
                self.give(self.look(|state| state.discipline.output.bytes.len(view)) as u32)
            }
            FIONREAD => self.give(self.look(|state| state.discipline.readable(view)) as u32),
            TIOCGWINSZ => self.give(size),
            TIOCSWINSZ => self.resize(size, self.take()?),
            TIOCSCTTY => self.acquire(),
            TIOCNOTTY => self.give_up(),
            TIOCGSID => self.give(self.control()?.session),
            TIOCGPGRP if self.is_master => self.give(self.control().map_or(0, |control| control.foreground)),
            TIOCGPGRP => self.give(self.control()?.foreground),
            TIOCSPGRP => self.set_foreground(),
            TIOCGPTN if self.is_master => self.give(self.terminal.device.minor),
            TIOCGPTLCK if self.is_master => self.give(u32::from(self.look(|state| state.is_locked))),
            TIOCSPTLCK if self.is_master => {
                let (old, new) = (self.look(|state| state.is_locked), self.take::<u32>()? != 0);
                self.set(old, new, |state, is_locked| state.is_locked = is_locked)
            }
            TIOCGPTPEER if self.is_master => return self.open_peer(),
            _ => Err(Errno::ENOTTY),
        }
        .map(|()| 0)
    }

    fn look<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.terminal.state.lock())
    }

    fn take<T: FromBytes + IntoBytes>(&self) -> Result<T> {
        self.caller.read(Pointer::new(self.argument))
    }

    fn give<T: IntoBytes + Immutable>(&self, value: T) -> Result<()> {
        self.caller.write(Pointer::new(self.argument), &value)
    }

    fn on_abort(&self, undo: impl FnOnce(&Arc<Terminal>) + Send + 'static) -> Result<()> {
        let terminal = self.terminal.clone();
        self.viewer.map_or(Ok(()), |_| self.caller.on_abort(0, move || undo(&terminal)))
    }

    /// Stores `new` now, and `old` again after an abort.
    fn set<T: Send + 'static>(&self, old: T, new: T, store: fn(&mut State, T)) -> Result<()> {
        self.on_abort(move |terminal| terminal.change(|state| store(state, old)))?;
        self.terminal.change(|state| store(state, new));
        Ok(())
    }

    /// For what cannot be taken back. `work` is told the transaction that it runs in.
    fn now_or_at_commit(&self, work: impl FnOnce(&Arc<Terminal>, u64) + Send + 'static) -> Result<()> {
        let terminal = self.terminal.clone();
        match self.viewer {
            Some(own) => own.at_commit(move || work(&terminal, 0))?,
            None => work(&terminal, self.caller.transaction_id()),
        }
        Ok(())
    }

    fn require_foreground(&self) -> Result<()> {
        if self.is_master {
            Ok(())
        } else {
            sessions::require_foreground(self.caller, self.terminal, Signal::TTOU)
        }
    }

    /// Of the slaves, only the controlling terminal tells.
    fn control(&self) -> Result<Control> {
        match self.is_master {
            true => sessions::of_terminal(self.terminal).ok_or(Errno::ENOTTY),
            false => self.own_control(),
        }
    }

    fn own_control(&self) -> Result<Control> {
        sessions::of_process(&self.caller.process).filter(|own| own.is_of(self.terminal)).ok_or(Errno::ENOTTY)
    }

    fn set_modes(&self, old: Modes, len: usize, discards_input: bool) -> Result<()> {
        self.require_foreground()?;
        let mut new = old;
        self.caller.read_bytes(self.argument, &mut new.as_mut_bytes()[..len])?;
        if discards_input {
            self.discard_unread(false)?;
        }
        self.set(old, new.normalized(), |state, modes| state.discipline.set_modes(modes))
    }

    fn discard_unread(&self, by_master: bool) -> Result<()> {
        self.terminal.change(|state| {
            let (input, output) = (state.discipline.input.len(0), state.discipline.output.bytes.len(0));
            let bytes = if by_master { output } else { input * size_of::<Key>() };
            let view = self.terminal.enter(state, self.viewer, bytes)?;
            match by_master {
                true => drop(state.discipline.output.bytes.take(view, usize::MAX)),
                false => state.discipline.discard_input(view),
            }
            Ok(())
        })
    }

    fn flush(&self) -> Result<()> {
        self.require_foreground()?;
        let which = self.argument as u32;
        if which > linux::TCIOFLUSH {
            return Err(Errno::EINVAL);
        }
        if let Some(own) = self.viewer.filter(|_| which != linux::TCIFLUSH && !self.is_master) {
            self.terminal.change(|state| state.discipline.output.bytes.forget_held(own.id()));
        }
        if which == linux::TCOFLUSH { Ok(()) } else { self.discard_unread(self.is_master) }
    }

    fn control_flow(&self, modes: Modes) -> Result<()> {
        self.require_foreground()?;
        match self.argument as u32 {
            _ if self.is_master => Err(Errno::EINVAL),
            action @ (linux::TCOOFF | linux::TCOON) => {
                let old = self.look(|state| state.discipline.output.is_suspended);
                self.set(old, action == linux::TCOOFF, |state, new| {
                    state.discipline.output.is_suspended = new
                })
            }
            action @ (linux::TCIOFF | linux::TCION) => {
                let byte = modes.character(if action == linux::TCION { linux::VSTART } else { linux::VSTOP });
                self.now_or_at_commit(move |terminal, _| {
                    terminal.change(|state| {
                        state.discipline.output.echo(&modes, &[byte][..usize::from(byte != 0)])
                    })
                })
            }
            _ => Err(Errno::EINVAL),
        }
    }

    fn resize(&self, old: WindowSize, new: WindowSize) -> Result<()> {
        if old == new {
            return Ok(());
        }
        self.set(old, new, |state, size| state.size = size)?;
        self.now_or_at_commit(|terminal, origin| sessions::signal_foreground(terminal, Signal::WINCH, origin))
    }

    fn acquire(&self) -> Result<()> {
        let process = &self.caller.process;
        let is_leader = process.session(self.caller.tx()) == process.pid;
        if is_leader && self.own_control().is_ok() {
            return Ok(());
        }
        let steals = self.argument == 1 && self.caller.credentials.has(Capabilities::SYS_ADMIN);
        if let Some(other) = sessions::of_terminal(self.terminal)
            && steals
            && is_leader
            && sessions::of_process(process).is_none()
        {
            if self.viewer.is_some() {
                self.caller.permit_unsupported("taking another session's terminal")?;
            }
            sessions::release(other.session, &[], 0);
        }
        sessions::acquire(self.caller, self.terminal)
    }

    fn give_up(&self) -> Result<()> {
        let (session, process) = (self.own_control()?.session, self.caller.process.clone());
        if session == process.pid {
            return self.now_or_at_commit(move |_, origin| {
                sessions::release(session, &[Signal::HUP, Signal::CONT], origin)
            });
        }
        crate::process::pgrp::leave_terminal(&process, self.caller.actor())
    }

    fn set_foreground(&self) -> Result<()> {
        self.require_foreground().map_err(|errno| if errno == Errno::EIO { Errno::ENOTTY } else { errno })?;
        let Control { session, foreground: old, .. } = self.own_control()?;
        let group = Pid::try_from(self.take::<i32>()?).map_err(|_| Errno::EINVAL)?;
        let named = table::processes_where(|process| {
            process.group(self.caller.tx()) == group || process.pid == group
        });
        if named.first().ok_or(Errno::ESRCH)?.session(self.caller.tx()) != session {
            return Err(Errno::EPERM);
        }
        self.on_abort(move |terminal| sessions::set_foreground(terminal, session, old))?;
        sessions::set_foreground(self.terminal, session, group);
        Ok(())
    }

    fn open_peer(&self) -> Result<u64> {
        let allowed = OpenFlags::WRITE_ONLY
            | OpenFlags::READ_WRITE
            | OpenFlags::NO_TERMINAL
            | OpenFlags::NON_BLOCKING
            | OpenFlags::CLOSE_ON_EXEC;
        let flags = OpenFlags::from_bits_retain(self.argument as u32) & allowed;
        let (node, slave) = (pts::node_of(self.terminal)?, self.terminal.open_slave(self.caller, flags)?);
        self.caller
            .add_descriptor(OpenFile::new(self.caller, node, flags, Some(slave)), flags)
            .map(|fd| fd as u64)
    }
}
