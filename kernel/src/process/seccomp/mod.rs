//! Seccomp: a thread's own limits on the calls that it makes.
//!
//! They are part of a transaction's checkpoint, and are not versioned. So an abort takes a filter away only along
//! with the memory and registers of the code that ran under it.
//!
//! A thread's mode changes under the lock of its process's list of threads, or while it is the only one.

mod filter;
pub mod uapi;

use alloc::sync::Arc;

use escrow_abi::Errno;
pub use filter::Filter;
use linux_raw_sys::general::{__NR_exit, __NR_read, __NR_rt_sigreturn, __NR_write};

use super::signal::{self, SigInfo, Signal};
use super::{Caller, ExitStatus, Pid, SyscallWork, Thread, credentials, exit, ptrace};
use crate::Result;

const MAX_ERRNO: u32 = 4095;

#[derive(Clone, Default)]
pub enum Mode {
    #[default]
    Disabled,
    Strict,
    Filter(Arc<Filter>),
}

impl Mode {
    /// As `prctl` and `/proc` give it.
    pub fn number(&self) -> u32 {
        match self {
            Self::Disabled => uapi::SECCOMP_MODE_DISABLED,
            Self::Strict => uapi::SECCOMP_MODE_STRICT,
            Self::Filter(_) => uapi::SECCOMP_MODE_FILTER,
        }
    }

    pub fn filter_count(&self) -> usize {
        self.filter().map_or(0, |filter| filter.chain().count())
    }

    pub fn forbids_new_privileges(&self) -> bool {
        self.filter().is_some_and(|filter| filter.no_new_privileges)
    }

    fn filter(&self) -> Option<&Arc<Filter>> {
        if let Self::Filter(filter) = self { Some(filter) } else { None }
    }

    /// Whether a thread would lose nothing if `new` took its place.
    fn is_part_of(&self, new: &Filter) -> bool {
        match self {
            Self::Filter(own) => new.chain().any(|filter| core::ptr::eq(filter, &**own)),
            other => matches!(other, Self::Disabled),
        }
    }
}

impl Thread {
    #[inline]
    pub fn seccomp(&self) -> Mode {
        if self.has_work(SyscallWork::SECCOMP) { self.seccomp.lock().clone() } else { Mode::Disabled }
    }

    pub fn set_seccomp(&self, mode: Mode) {
        let is_enabled = !matches!(mode, Mode::Disabled);
        let _dropped_unlocked = core::mem::replace(&mut *self.seccomp.lock(), mode);
        self.set_work(SyscallWork::SECCOMP, is_enabled);
    }
}

/// The child has been listed, so it misses no filter that is for all threads.
#[inline]
pub(super) fn inherit(caller: &Caller, child: &Thread) {
    if caller.thread.has_work(SyscallWork::SECCOMP) {
        caller.process.with_threads(|_| child.set_seccomp(caller.thread.seccomp()));
    }
}

pub fn set_strict(caller: &Caller) -> Result<()> {
    caller.process.with_threads(|_| match caller.thread.seccomp() {
        Mode::Filter(_) => Err(Errno::EINVAL),
        _ => {
            caller.thread.set_seccomp(Mode::Strict);
            Ok(())
        }
    })
}

/// With `for_all_threads`, it changes nothing if one of them has a filter of its own, and gives that one's id.
pub fn add_filter(caller: &Caller, filter: Filter, for_all_threads: bool) -> Result<Option<Pid>> {
    caller.process.with_threads(|threads| {
        let new = filter.after(caller.thread.seccomp().filter())?;
        let threads = if for_all_threads { threads } else { core::slice::from_ref(&caller.thread) };
        let obstacle = threads.iter().find(|thread| !thread.seccomp().is_part_of(&new));
        if obstacle.is_none() {
            threads.iter().for_each(|thread| thread.set_seccomp(Mode::Filter(new.clone())));
        }
        Ok(obstacle.map(|thread| thread.id()))
    })
}

/// Whether the call in the registers may go ahead. If not, they hold its result.
pub fn admit(caller: &mut Caller) -> bool {
    check(caller, false)
}

/// A tracer can change the call, so once it `has_seen` that, the filters judge it again.
fn check(caller: &mut Caller, has_seen: bool) -> bool {
    let number = caller.registers.rax as u32;
    let newest = match caller.thread.seccomp() {
        Mode::Disabled => return true,
        Mode::Strict if [__NR_read, __NR_write, __NR_exit, __NR_rt_sigreturn].contains(&number) => {
            return true;
        }
        Mode::Strict => {
            exit::exit_thread(&caller.process, &caller.thread, ExitStatus::killed(Signal::KILL));
            return false;
        }
        Mode::Filter(newest) => newest,
    };
    if newest.no_new_privileges && !caller.credentials.no_new_privileges {
        // The filter came from another thread, or has outlasted an abort. If this fails, `exec` still knows.
        let _ = credentials::change(caller, |own| {
            own.no_new_privileges = true;
            Ok(())
        });
    }
    let Some((answer, filter)) = newest.judge(&caller.registers) else { return true };
    let (action, data) = (answer & uapi::SECCOMP_RET_ACTION_FULL, answer & uapi::SECCOMP_RET_DATA);
    let is_quiet =
        [uapi::SECCOMP_RET_TRAP, uapi::SECCOMP_RET_ERRNO, uapi::SECCOMP_RET_TRACE].contains(&action);
    if (filter.logs || !is_quiet) && filter.may_log() {
        log::info!("process {}: a seccomp filter answers {answer:#x} to call {number}", caller.process.pid);
    }
    let info = SigInfo::bad_call(caller.registers.rip, number, data);
    let fail = |errno: u32| u64::from(errno).wrapping_neg();
    match action {
        uapi::SECCOMP_RET_LOG => return true,
        uapi::SECCOMP_RET_ERRNO => caller.registers.rax = fail(data.min(MAX_ERRNO)),
        uapi::SECCOMP_RET_TRAP => signal::force(caller, info),
        uapi::SECCOMP_RET_TRACE if has_seen => return true,
        uapi::SECCOMP_RET_TRACE if let Some(goes_ahead) = ptrace::seccomp_event(caller, data) => {
            return goes_ahead && check(caller, true);
        }
        // Nobody listens.
        uapi::SECCOMP_RET_TRACE | uapi::SECCOMP_RET_USER_NOTIF => {
            caller.registers.rax = fail(Errno::ENOSYS.0.into())
        }
        uapi::SECCOMP_RET_KILL_THREAD if caller.process.thread_count() > 1 => {
            exit::exit_thread(&caller.process, &caller.thread, ExitStatus::killed(Signal::SYS))
        }
        _ => signal::die(caller, info),
    }
    false
}
