//! What a tracer can do with a tracee.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::SpinGuard;
use zerocopy::IntoBytes;

use super::access::memory_of;
use super::{Cause, Event, Options, Phase, Resume, State, Stop, Tracee};
use crate::Result;
use crate::mm::remote::Remote;
use crate::process::regset::{Regset, WORDS};
use crate::process::seccomp::uapi::AUDIT_ARCH_X86_64;
use crate::process::signal::{SigInfo, Signal};
use crate::process::{Caller, Pid, table};

/// Where `struct user` has the debug registers, and its length, in words.
const DEBUG_WORDS: usize = 106;
const USER_WORDS: usize = 114;
const DEBUG_STATUS: usize = 6;

/// A tracee that was stopped for its tracer when it was found. If it has been killed since, requests give `ESRCH`.
pub struct Stopped<'a>(&'a Tracee);

/// `ESRCH` unless the caller's process traces that thread.
pub fn find(caller: &Caller, id: Pid) -> Result<Arc<Tracee>> {
    let tracee = table::thread(id).and_then(|(_, thread)| thread.tracee());
    tracee
        .filter(|found| Arc::ptr_eq(&found.tracer, &caller.process) && found.is_visible_in(caller.tx()))
        .ok_or(Errno::ESRCH)
}

fn held(state: &mut State) -> Result<&mut Stop> {
    state.stop.as_deref_mut().filter(|stop| stop.phase == Phase::Held).ok_or(Errno::ESRCH)
}

impl Tracee {
    pub fn stopped(&self) -> Result<Stopped<'_>> {
        Stopped(self).lock().map(|_| Stopped(self))
    }

    pub fn interrupt(&self) -> Result<()> {
        if !self.is_seized {
            return Err(Errno::EIO);
        }
        self.state.lock().is_interrupted = true;
        self.thread.runner.interrupt();
        Ok(())
    }
}

impl Stopped<'_> {
    fn lock(&self) -> Result<SpinGuard<'_, State>> {
        let mut state = self.0.state.lock();
        held(&mut state)?;
        Ok(state)
    }

    fn look<T>(&self, look: impl FnOnce(&mut Stop) -> Result<T>) -> Result<T> {
        look(held(&mut self.0.state.lock())?)
    }

    fn change(&self, change: impl FnOnce(&mut Stop) -> Result<()>) -> Result<()> {
        self.look(|stop| {
            stop.is_changed = true;
            change(stop)
        })
    }

    pub fn resume(&self, how: Resume, signal: Option<Signal>) -> Result<()> {
        let mut state = self.0.state.lock();
        held(&mut state)?.phase = Phase::Released(signal);
        (state.resume, state.report) = (how, None);
        drop(state);
        self.0.resumed.wake_all();
        Ok(())
    }

    pub fn listen(&self) -> Result<()> {
        let mut state = self.0.state.lock();
        let stop = held(&mut state)?;
        if stop.cause != Cause::Event(Event::Stop) {
            return Err(Errno::EIO);
        }
        stop.phase = Phase::Listening;
        state.report = None;
        drop(state);
        self.0.resumed.wake_all();
        Ok(())
    }

    pub fn set_options(&self, options: Options) -> Result<()> {
        self.lock().map(|mut state| state.options = options)
    }

    pub fn message(&self) -> Result<u64> {
        self.look(|stop| Ok(stop.message))
    }

    pub fn signal_info(&self) -> Result<SigInfo> {
        self.look(|stop| stop.info.ok_or(Errno::EINVAL))
    }

    pub fn set_signal_info(&self, new: SigInfo) -> Result<()> {
        self.look(|stop| stop.info.as_mut().map(|info| *info = new).ok_or(Errno::EINVAL))
    }

    pub fn registers(&self, set: Regset) -> Result<Vec<u8>> {
        self.look(|stop| Ok(stop.state.get(set)))
    }

    pub fn set_registers(&self, set: Regset, bytes: &[u8]) -> Result<()> {
        self.change(|stop| stop.state.set(set, bytes))
    }

    /// The word at `offset` of `struct user`.
    pub fn peek_user(&self, offset: u64) -> Result<u64> {
        let mut state = self.lock()?;
        Ok(match user_word(offset)? {
            index @ ..WORDS => held(&mut state)?.state.general()[index],
            ..DEBUG_WORDS => 0,
            index if index == DEBUG_WORDS + DEBUG_STATUS => state.debug_status.0,
            index => state.debug_registers.get(index - DEBUG_WORDS),
        })
    }

    pub fn poke_user(&self, offset: u64, value: u64) -> Result<()> {
        match user_word(offset)? {
            index @ ..WORDS => self.change(|stop| stop.state.set_word(index, value)),
            ..DEBUG_WORDS => Err(Errno::EIO),
            index if index == DEBUG_WORDS + DEBUG_STATUS => {
                self.lock().map(|mut state| state.debug_status.0 = value)
            }
            index => self.lock()?.debug_registers.set(index - DEBUG_WORDS, value),
        }
    }

    pub fn peek(&self, caller: &Caller, address: u64) -> Result<u64> {
        let mut word = 0_u64;
        self.with_memory(caller, |memory| memory.read(address, word.as_mut_bytes())).map(|()| word)
    }

    pub fn poke(&self, caller: &Caller, address: u64, word: u64) -> Result<()> {
        self.with_memory(caller, |memory| memory.write(address, word.as_bytes()))
    }

    fn with_memory(&self, caller: &Caller, copy: impl FnOnce(&Remote<'_>) -> Result<()>) -> Result<()> {
        let Tracee { process, thread, credentials, .. } = self.0;
        let space = process.space().ok_or(Errno::ESRCH)?;
        let is_privileged =
            || credentials.has_in(&thread.credentials(caller.tx()).memory_owner, Capabilities::SYS_PTRACE);
        if !process.attributes.glance(caller.tx()).is_dumpable && !is_privileged() {
            return Err(Errno::EIO);
        }
        memory_of(caller, process, &space, true, copy)
            .map_err(|errno| if errno == Errno::EFAULT { Errno::EIO } else { errno })
    }

    /// `struct ptrace_syscall_info`, and how many of its bytes count.
    pub fn syscall_info(&self) -> Result<([u64; 11], usize)> {
        self.look(|Stop { cause, state, message, .. }| {
            let (mut words, result) = ([0; 11], state.registers.rax);
            let (operation, len) = match cause {
                Cause::CallEntry => (1, 80),
                Cause::CallExit => (2, 33),
                Cause::Event(Event::Seccomp) => (3, 84),
                _ => (0, 24),
            };
            words[..4].copy_from_slice(&[
                operation | u64::from(AUDIT_ARCH_X86_64) << 32,
                state.registers.rip,
                state.registers.rsp,
                state.call,
            ]);
            words[4..10].copy_from_slice(&state.registers.arguments());
            words[10] = *message;
            if *cause == Cause::CallExit {
                (words[3], words[4]) = (result, (result >= -4095_i64 as u64).into());
            }
            Ok((words, len))
        })
    }
}

fn user_word(offset: u64) -> Result<usize> {
    let index = offset as usize / size_of::<u64>();
    if offset.is_multiple_of(8) && index < USER_WORDS { Ok(index) } else { Err(Errno::EIO) }
}
