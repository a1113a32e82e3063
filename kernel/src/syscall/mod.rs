//! System calls. The table in `escrow_abi::calls` names a handler for each, whose signature says how its
//! arguments are decoded.

mod aio;
mod anon_inode;
mod capabilities;
mod clocks;
mod copy_range;
mod credentials;
mod epoll;
mod eventfd;
mod fasync;
mod fcntl;
mod fhandle;
mod fork_exec_wait;
mod fs_context;
mod fsopen;
mod futex;
mod getrandom;
mod inotify;
mod membarrier;
mod mempolicy;
mod mlock;
mod mmap;
mod mount;
mod mqueue;
mod msg;
mod namei;
mod namespaces;
mod open;
mod pid;
mod pidfd;
mod prctl;
mod ptrace;
mod read_write;
mod readdir;
mod reboot;
mod rlimit;
mod rseq;
mod rusage;
mod sched;
mod sched_policy;
mod seccomp;
mod select;
mod sem;
mod sendmsg;
mod setattr;
mod shm;
mod signalfd;
mod signals;
mod signature;
mod sockets;
mod splice;
mod stat;
mod sync;
mod sysfs;
mod sysinfo;
mod syslog;
mod sysv;
mod timerfd;
mod timers;
mod transactions;
mod uname;
mod user_path;
mod xattrs;

use alloc::collections::BTreeSet;

use escrow_abi::Errno;
use escrow_abi::calls::{self, Behaviour};
use escrow_sync::SpinLock;

use self::signature::Handler;
use crate::mm::reclaim;
use crate::process::signal::{ERESTARTNOHAND, ERESTARTSYS, InterruptedCall};
use crate::process::{self, Caller, SyscallWork};
use crate::tx;
use crate::{Result, system};

mod handlers {
    pub use super::aio::*;
    pub use super::capabilities::*;
    pub use super::clocks::*;
    pub use super::copy_range::*;
    pub use super::credentials::*;
    pub use super::epoll::*;
    pub use super::eventfd::*;
    pub use super::fcntl::*;
    pub use super::fhandle::*;
    pub use super::fork_exec_wait::*;
    pub use super::fs_context::*;
    pub use super::fsopen::*;
    pub use super::futex::*;
    pub use super::getrandom::*;
    pub use super::inotify::*;
    pub use super::membarrier::*;
    pub use super::mempolicy::*;
    pub use super::mlock::*;
    pub use super::mmap::*;
    pub use super::mount::*;
    pub use super::mqueue::*;
    pub use super::msg::*;
    pub use super::namei::*;
    pub use super::namespaces::*;
    pub use super::open::*;
    pub use super::pid::*;
    pub use super::pidfd::*;
    pub use super::prctl::*;
    pub use super::ptrace::*;
    pub use super::read_write::*;
    pub use super::readdir::*;
    pub use super::reboot::*;
    pub use super::rlimit::*;
    pub use super::rseq::*;
    pub use super::rusage::*;
    pub use super::sched::*;
    pub use super::sched_policy::*;
    pub use super::seccomp::*;
    pub use super::select::*;
    pub use super::sem::*;
    pub use super::sendmsg::*;
    pub use super::setattr::*;
    pub use super::shm::*;
    pub use super::signalfd::*;
    pub use super::signals::*;
    pub use super::sockets::*;
    pub use super::splice::*;
    pub use super::stat::*;
    pub use super::sync::*;
    pub use super::sysfs::*;
    pub use super::sysinfo::*;
    pub use super::syslog::*;
    pub use super::timerfd::*;
    pub use super::timers::*;
    pub use super::transactions::*;
    pub use super::uname::*;
    pub use super::xattrs::*;
}

/// A program that tries every number must not fill the log, or memory.
const MAX_LOGGED_UNKNOWN: usize = 256;

/// The calls that read versioned state, and yet work in a cancelled thread.
const REPORTS: &[&str] = &[
    "uname",
    "getrlimit",
    "getpriority",
    "sched_getparam",
    "sched_getscheduler",
    "sched_getattr",
    "sched_rr_get_interval",
    "ioprio_get",
    "sched_getaffinity",
    "getpgid",
    "getpgrp",
    "getsid",
];

macro_rules! dispatch_table {
    ($($number:literal $name:ident $behaviour:ident $($limit:literal)?;)*) => {
        #[inline]
        fn handler(number: u32) -> Option<fn(&mut Caller) -> Result<u64>> {
            match number {
                $($number => Some(|caller| handlers::$name.invoke(caller)),)*
                _ => None,
            }
        }

        #[inline]
        fn behaviour(number: u32) -> Behaviour {
            match number {
                $($number => Behaviour::$behaviour,)*
                _ => Behaviour::Neutral,
            }
        }

        fn describe(number: u32, caller: &Caller) -> alloc::string::String {
            match number {
                $($number => alloc::format!("{}({})", stringify!($name), handlers::$name.describe(caller)),)*
                _ => alloc::format!("call {number}"),
            }
        }
    };
}

escrow_abi::for_all_calls!(dispatch_table);

#[inline]
pub fn dispatch(caller: &mut Caller) {
    if caller.thread.has_work(SyscallWork::all()) { dispatch_watched(caller) } else { make_call(caller) }
}

#[cold]
fn dispatch_watched(caller: &mut Caller) {
    if process::ptrace::syscall_enter(caller) && process::seccomp::admit(caller) {
        make_call(caller);
    }
    process::ptrace::syscall_exit(caller);
}

#[inline(always)]
fn make_call(caller: &mut Caller) {
    let number = caller.registers.rax;
    reclaim::if_short(caller);
    caller.refresh_fs();
    let outcome =
        if system::get().options.trace { traced(caller, number as u32) } else { run(caller, number as u32) };
    match outcome {
        Err(how @ (Errno::RESTART | ERESTARTSYS | ERESTARTNOHAND)) => {
            caller.interrupted = Some(InterruptedCall { number, how });
            caller.thread.runner.set_attention(true);
        }
        _ => {
            caller.registers.rax = outcome.unwrap_or_else(|errno| u64::from(errno.0).wrapping_neg());
            caller.resumed_deadline.set(None);
        }
    }
}

#[inline]
fn run(caller: &mut Caller, number: u32) -> Result<u64> {
    let handler = handler(number).ok_or_else(|| unknown(caller, number))?;
    if caller.membership.is_none() {
        return handler(caller);
    }
    admit_in_transaction(caller, number)?;
    let outcome = handler(caller);
    // The call may have seen an abort whose news has yet to reach this thread.
    if caller.transaction_needs_attention() {
        caller.thread.runner.set_attention(true);
    }
    outcome
}

#[cold]
fn traced(caller: &mut Caller, number: u32) -> Result<u64> {
    let (id, call) = (caller.thread.id(), describe(number, caller));
    let outcome = run(caller, number);
    let line = match outcome {
        Ok(value @ ..=0xffff_ffff) => alloc::format!("[{id}] {call} = {value}\n"),
        Ok(value) => alloc::format!("[{id}] {call} = {value:#x}\n"),
        Err(errno) if errno.name().is_none() => alloc::format!("[{id}] {call} is interrupted\n"),
        Err(errno) => alloc::format!("[{id}] {call} = {errno}\n"),
    };
    escrow_hal::write_serial(line.as_bytes());
    outcome
}

#[inline]
fn admit_in_transaction(caller: &Caller, number: u32) -> Result<()> {
    let name = || calls::find(number).map_or("", |call| call.name);
    match behaviour(number) {
        Behaviour::Neutral | Behaviour::RollsBackWithMemory | Behaviour::Controls => Ok(()),
        Behaviour::Unsupported if !caller.is_cancelled() => tx::permit_unsupported(caller, name()),
        _ if !caller.is_cancelled() => Ok(()),
        // A file that stays outside is no transactional state, and is how a program reports the abort.
        _ if ["read", "readv", "write", "writev"].contains(&name()) => {
            let file = caller.file(caller.registers.rdi as i32)?;
            if file.is_kept_outside(caller) { Ok(()) } else { Err(Errno::ECANCELED) }
        }
        // These report what the thread is left with, and a C library makes them unasked.
        _ if REPORTS.contains(&name()) => Ok(()),
        _ => Err(Errno::ECANCELED),
    }
}

#[cold]
fn unknown(caller: &Caller, number: u32) -> Errno {
    static LOGGED: SpinLock<BTreeSet<u32>> = SpinLock::new(BTreeSet::new());
    let mut logged = LOGGED.lock();
    if logged.len() < MAX_LOGGED_UNKNOWN && logged.insert(number) {
        log::info!("process {} made call {number}, which is not built", caller.process.pid);
    }
    Errno::ENOSYS
}

/// `EINVAL` if `flags` has a bit outside `known`.
fn require_only(flags: u32, known: u32) -> Result<()> {
    if flags & !known == 0 { Ok(()) } else { Err(Errno::EINVAL) }
}
