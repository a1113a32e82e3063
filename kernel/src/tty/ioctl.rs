//! The `ioctl` requests of a terminal.
//!
//! Those that only report leave no mark. Nearly every program calls `isatty`, and its transaction would then
//! hold up the shell that shares the terminal.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use escrow_txn::queue::Queue;
use escrow_txn::{Actor, Observer, Var};
use linux_raw_sys::general as linux;
use linux_raw_sys::ioctl::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::buffer::{self, Output};
use super::job_control::{self, Control};
use super::termios::{Termios, Winsize};
use super::{Effect, Tty, devpts};
use crate::file::{OpenFile, OpenFlags, fd_table};
use crate::mm::uaccess::Pointer;
use crate::process::signal::Signal;
use crate::process::{Caller, Pid, pgrp, table};
use crate::{Result, system};

pub(super) struct Ioctl<'a> {
    pub tty: &'a Arc<Tty>,
    pub is_master: bool,
    pub caller: &'a Caller,
    pub actor: Actor<'a>,
    pub argument: u64,
}

impl Ioctl<'_> {
    pub fn serve(&self, request: u32) -> Result<u64> {
        let (tty, own) = (self.tty, self.actor.tx());
        let termios = tty.termios.glance(own);
        match request {
            _ if tty.is_hung_up() => Err(Errno::EIO),
            TCGETS => self.caller.write_bytes(self.argument, &termios.as_bytes()[..Termios::SHORT_LEN]),
            TCGETS2 => self.put(termios),
            // Output is with the master as soon as it is written, so there is none to wait for.
            TCSETS | TCSETSW | TCSETSF => self.set_termios(termios, Termios::SHORT_LEN, request == TCSETSF),
            TCSETS2 | TCSETSW2 | TCSETSF2 => {
                self.set_termios(termios, size_of::<Termios>(), request == TCSETSF2)
            }
            TCSBRK | TCSBRKP => self.require_foreground(),
            TIOCOUTQ | TIOCGETD => self.put(0_u32),
            TCFLSH => self.flush(),
            TCXONC => self.control_flow(termios),
            FIONREAD => self.put(self.readable(&termios) as u32),
            TIOCGWINSZ => self.put(tty.winsize.glance(own)),
            TIOCSWINSZ => self.resize(self.get()?),
            TIOCSCTTY => self.acquire(),
            TIOCVHANGUP => {
                self.caller.credentials.require(Capabilities::SYS_ADMIN)?;
                crate::tx::permit_unsupported(self.caller, "TIOCVHANGUP").and_then(|()| tty.revoke())
            }
            TIOCNOTTY => self.give_up(),
            TIOCGSID => self.put(self.caller.pid_to_user(self.control()?.session)),
            TIOCGPGRP if self.is_master => {
                self.put(self.control().map_or(0, |control| self.caller.pid_to_user(control.foreground)))
            }
            TIOCGPGRP => self.put(self.caller.pid_to_user(self.control()?.foreground)),
            TIOCSPGRP => self.set_foreground(),
            TIOCGPTN if self.is_master => self.put(tty.device.minor),
            TIOCGPTLCK if self.is_master => self.put(u32::from(tty.is_locked.glance(own))),
            TIOCSPTLCK if self.is_master => self.replace(&tty.is_locked, self.get::<u32>()? != 0).map(drop),
            TIOCGPTPEER if self.is_master => return self.open_peer(),
            _ => Err(Errno::ENOTTY),
        }
        .map(|()| 0)
    }

    fn get<T: FromBytes + IntoBytes>(&self) -> Result<T> {
        self.caller.read(Pointer::new(self.argument))
    }

    fn put<T: IntoBytes + Immutable>(&self, value: T) -> Result<()> {
        self.caller.write(Pointer::new(self.argument), &value)
    }

    /// Gives the old value. Other members may be waiting for the new one.
    fn replace<T: Copy + Send + Sync, O: Observer<Var<T, O>>>(
        &self,
        setting: &Var<T, O>,
        new: T,
    ) -> Result<T> {
        let old = setting.update(system::domain(), self.actor, |value| Ok(core::mem::replace(value, new)));
        old.inspect(|_| self.tty.events.wake_all())
    }

    fn readable(&self, termios: &Termios) -> usize {
        match self.is_master {
            true => self.tty.output.view(self.actor.tx()).parts().map(Output::len).sum(),
            false => self.tty.ldisc.lock().readable(self.tty, termios),
        }
    }

    fn require_foreground(&self) -> Result<()> {
        if self.is_master {
            Ok(())
        } else {
            job_control::require_foreground(self.caller, self.tty, Signal::TTOU)
        }
    }

    /// Of the slaves, only the controlling terminal tells.
    fn control(&self) -> Result<Control> {
        match self.is_master {
            true => job_control::of_tty(self.tty, self.caller.tx()).ok_or(Errno::ENOTTY),
            false => self.own_control(),
        }
    }

    fn own_control(&self) -> Result<Control> {
        job_control::of_caller(self.caller, self.tty).ok_or(Errno::ENOTTY)
    }

    fn set_termios(&self, mut new: Termios, len: usize, discards_input: bool) -> Result<()> {
        self.require_foreground()?;
        self.caller.read_bytes(self.argument, &mut new.as_mut_bytes()[..len])?;
        if discards_input {
            self.tty.ldisc.lock().discard_input(self.tty, self.actor.tx())?;
        }
        self.replace(&self.tty.termios, new.normalized()).map(drop)
    }

    fn flush(&self) -> Result<()> {
        self.require_foreground()?;
        let (tty, own, which) = (self.tty, self.actor.tx(), self.argument as u32);
        if which > linux::TCIOFLUSH {
            return Err(Errno::EINVAL);
        } else if which != linux::TCIFLUSH && !self.is_master {
            Queue::<Output>::lock(tty, own).discard_held();
        }
        match which {
            linux::TCOFLUSH => Ok(()),
            _ if self.is_master => buffer::flush(Queue::<Output>::lock(tty, own)),
            _ => tty.ldisc.lock().discard_input(tty, own),
        }
    }

    fn control_flow(&self, termios: Termios) -> Result<()> {
        self.require_foreground()?;
        match self.argument as u32 {
            _ if self.is_master => Err(Errno::EINVAL),
            action @ (linux::TCOOFF | linux::TCOON) => {
                self.replace(&self.tty.is_suspended, action == linux::TCOOFF).map(drop)
            }
            action @ (linux::TCIOFF | linux::TCION) => {
                match termios.character(if action == linux::TCION { linux::VSTART } else { linux::VSTOP }) {
                    0 => Ok(()),
                    byte => self.tty.ldisc.lock().write_regardless(self.tty, self.actor.tx(), &[byte]),
                }
            }
            _ => Err(Errno::EINVAL),
        }
    }

    fn signal(&self, (session, group): (Pid, Pid), signal: Signal) -> Result<()> {
        self.tty.apply_or_hold(self.actor, Effect::Signal { session, group, signal })
    }

    fn resize(&self, new: Winsize) -> Result<()> {
        let has_changed = self.replace(&self.tty.winsize, new)? != new;
        let foreground = job_control::foreground(self.tty, self.caller.tx()).filter(|_| has_changed);
        foreground.map_or(Ok(()), |foreground| self.signal(foreground, Signal::WINCH))
    }

    fn acquire(&self) -> Result<()> {
        if self.own_control().is_ok_and(|control| control.session == self.caller.process.pid) {
            return Ok(());
        }
        let may_steal = self.argument == 1 && self.caller.credentials.has(Capabilities::SYS_ADMIN);
        job_control::acquire(self.caller, self.tty, may_steal)
    }

    fn give_up(&self) -> Result<()> {
        let Control { session, foreground, .. } = self.own_control()?;
        if session != self.caller.process.pid {
            return pgrp::leave_terminal(&self.caller.process, self.caller.actor());
        }
        job_control::set_foreground(self.tty, self.actor, session, None)?;
        [Signal::HUP, Signal::CONT]
            .into_iter()
            .try_for_each(|signal| self.signal((session, foreground), signal))
    }

    fn set_foreground(&self) -> Result<()> {
        self.require_foreground().map_err(|errno| if errno == Errno::EIO { Errno::ENOTTY } else { errno })?;
        let (session, own) = (self.own_control()?.session, self.caller.tx());
        let group =
            self.caller.pid_from_user(Pid::try_from(self.get::<i32>()?).map_err(|_| Errno::EINVAL)?)?;
        let named = table::processes_where(|process| process.group(own) == group || process.pid == group);
        if named.first().ok_or(Errno::ESRCH)?.session(own) != session {
            return Err(Errno::EPERM);
        }
        job_control::set_foreground(self.tty, self.actor, session, Some(group))
    }

    fn open_peer(&self) -> Result<u64> {
        let allowed = OpenFlags::WRITE_ONLY
            | OpenFlags::READ_WRITE
            | OpenFlags::NO_TERMINAL
            | OpenFlags::NON_BLOCKING
            | OpenFlags::CLOSE_ON_EXEC;
        let flags = OpenFlags::from_bits_retain(self.argument as u32) & allowed;
        let (node, slave) = (devpts::node_of(self.tty)?, self.tty.open_slave(self.caller, flags)?);
        fd_table::install(self.caller, OpenFile::new(self.caller, node, flags, Some(slave)), flags)
            .map(|fd| fd as u64)
    }
}
