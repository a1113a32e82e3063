//! Calls that start, replace, end, await and group processes.

use alloc::format;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use linux_raw_sys::general as linux;
use zerocopy::FromZeros;

use super::paths::{EMPTY_PATH, HERE, NO_FOLLOW};
use super::require_only;
use super::resources::Usage;
use super::signature::Text;
use crate::Result;
use crate::file::Fd;
use crate::mm::user::Pointer;
use crate::process::children::Which;
use crate::process::exec::{self, Strings};
use crate::process::signal::{RawInfo, Signal};
use crate::process::spawn::{Request, Sharing};
use crate::process::{Caller, ExitStatus, Pid, Process, table};

const WAIT_OPTIONS: u32 = linux::WNOHANG
    | linux::WSTOPPED
    | linux::WCONTINUED
    | linux::__WALL
    | linux::__WCLONE
    | linux::__WNOTHREAD;

pub fn fork(caller: &mut Caller) -> Result<Pid> {
    caller.spawn(Request { exit_signal: Some(Signal::CHLD), ..Request::default() })
}

pub fn vfork(caller: &mut Caller) -> Result<Pid> {
    caller.spawn(Request {
        sharing: Sharing::MEMORY | Sharing::VFORK,
        exit_signal: Some(Signal::CHLD),
        ..Request::default()
    })
}

pub fn clone(
    caller: &mut Caller,
    flags: u32,
    stack_pointer: u64,
    parent_word: u64,
    child_word: u64,
    tls: u64,
) -> Result<Pid> {
    let sharing = Sharing::from_bits((flags & !linux::CSIGNAL).into()).ok_or(Errno::EINVAL)?;
    let exit_signal = Signal::unless_zero(flags & linux::CSIGNAL)?;
    caller.spawn(Request { sharing, exit_signal, stack_pointer, tls, parent_word, child_word })
}

pub fn clone3(caller: &mut Caller, arguments: Pointer<u64>, len: usize) -> Result<Pid> {
    if len > escrow_sync::PAGE_SIZE {
        return Err(Errno::E2BIG);
    }
    let words = caller.read_array(arguments, len / 8)?;
    let &[flags, _pidfd, child_word, parent_word, signal, stack, stack_len, tls, ref rest @ ..] = &words[..]
    else {
        return Err(Errno::EINVAL);
    };
    // The rest choose ids and control groups.
    if rest.iter().any(|&word| word != 0) || (stack == 0) != (stack_len == 0) {
        return Err(Errno::EINVAL);
    }
    let sharing = Sharing::from_bits(flags).ok_or(Errno::EINVAL)?;
    let exit_signal = Signal::unless_zero(signal.try_into().map_err(|_| Errno::EINVAL)?)?;
    if exit_signal.is_some() && sharing.intersects(Sharing::PARENT | Sharing::THREAD) {
        return Err(Errno::EINVAL);
    }
    caller.spawn(Request {
        sharing,
        exit_signal,
        stack_pointer: stack.wrapping_add(stack_len),
        tls,
        parent_word,
        child_word,
    })
}

pub fn execve(
    caller: &mut Caller,
    path: Text,
    arguments: Pointer<u64>,
    environment: Pointer<u64>,
) -> Result<()> {
    execveat(caller, HERE, path, arguments, environment, 0)
}

pub fn execveat(
    caller: &mut Caller,
    dir: Fd,
    path: Text,
    arguments: Pointer<u64>,
    environment: Pointer<u64>,
    flags: u32,
) -> Result<()> {
    require_only(flags, NO_FOLLOW | EMPTY_PATH)?;
    let target = caller.target(dir, path, flags)?;
    let name = match target.bytes.as_deref() {
        Some(bytes) if dir == HERE || bytes.starts_with(b"/") => bytes.to_vec(),
        Some(bytes) => [format!("/dev/fd/{dir}/").as_bytes(), bytes].concat(),
        None => format!("/dev/fd/{dir}").into(),
    };
    let [arguments, environment] = Strings::read_both(caller, [arguments, environment])?;
    let image = exec::load(
        caller,
        exec::Request { path: target.path(), follow: target.follow, name: &name, arguments, environment },
    )?;
    drop(target);
    caller.assume(image)
}

pub fn exit(caller: &mut Caller, code: u32) -> Result<()> {
    caller.exit_thread(ExitStatus::exited(code));
    Ok(())
}

pub fn exit_group(caller: &mut Caller, code: u32) -> Result<()> {
    caller.process.terminate(ExitStatus::exited(code));
    Ok(())
}

fn usage_of(child: &Process) -> Usage {
    Usage::new(child.cpu_nanos() + child.children_cpu_nanos())
}

pub fn wait4(
    caller: &mut Caller,
    pid: i32,
    status: Pointer<u32>,
    options: u32,
    usage: Pointer<Usage>,
) -> Result<Pid> {
    require_only(options, WAIT_OPTIONS)?;
    let which = match pid {
        -1 => Which::Any,
        0 => Which::Group(caller.process.group()),
        ..0 => Which::Group(pid.unsigned_abs()),
        _ => Which::Process(pid.unsigned_abs()),
    };
    let Some((child, news)) = caller.wait_for_child(which, options | linux::WEXITED)? else { return Ok(0) };
    caller.write_unless_null(status, &news.status())?;
    caller.write_unless_null(usage, &usage_of(&child)).map(|()| child.pid)
}

pub fn waitid(
    caller: &mut Caller,
    kind: u32,
    id: i32,
    info: Pointer<RawInfo>,
    options: u32,
    usage: Pointer<Usage>,
) -> Result<()> {
    require_only(options, WAIT_OPTIONS | linux::WEXITED | linux::WNOWAIT)?;
    let which = match (kind, id) {
        _ if options & (linux::WEXITED | linux::WSTOPPED | linux::WCONTINUED) == 0 => {
            return Err(Errno::EINVAL);
        }
        (linux::P_ALL, _) => Which::Any,
        (linux::P_PID, 1..) => Which::Process(id as Pid),
        (linux::P_PGID, 0) => Which::Group(caller.process.group()),
        (linux::P_PGID, 1..) => Which::Group(id as Pid),
        _ => return Err(Errno::EINVAL),
    };
    let Some((child, news)) = caller.wait_for_child(which, options)? else {
        return caller.write_unless_null(info, &RawInfo::new_zeroed());
    };
    caller.write_unless_null(info, &news.info(Signal::CHLD, &child).to_raw())?;
    caller.write_unless_null(usage, &usage_of(&child))
}

pub fn getpid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.process.pid)
}

pub fn getppid(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.process.parent())
}

/// Zero stands for the caller's.
pub(super) fn process_named(caller: &Caller, pid: Pid) -> Result<Arc<Process>> {
    let of_thread = || table::thread(pid).map(|(process, _)| process);
    if pid == 0 {
        Ok(caller.process.clone())
    } else {
        table::process(pid).or_else(of_thread).ok_or(Errno::ESRCH)
    }
}

pub fn getpgrp(caller: &mut Caller) -> Result<Pid> {
    Ok(caller.process.group())
}

pub fn getpgid(caller: &mut Caller, pid: Pid) -> Result<Pid> {
    process_named(caller, pid).map(|process| process.group())
}

pub fn getsid(caller: &mut Caller, pid: Pid) -> Result<Pid> {
    process_named(caller, pid).map(|process| process.session())
}

pub fn setpgid(caller: &mut Caller, pid: Pid, group: i32) -> Result<()> {
    let group = Pid::try_from(group).map_err(|_| Errno::EINVAL)?;
    let (own, target) = (&caller.process, process_named(caller, pid)?);
    let (group, is_own) = (if group == 0 { target.pid } else { group }, target.pid == own.pid);
    let exists = || {
        !table::processes_where(|other| (other.group(), other.session()) == (group, own.session())).is_empty()
    };
    match () {
        _ if !is_own && target.parent() != own.pid => Err(Errno::ESRCH),
        _ if target.session() != own.session() => Err(Errno::EPERM),
        _ if !is_own && target.has_executed.load(Relaxed) => Err(Errno::EACCES),
        _ if target.session() == target.pid || group != target.pid && !exists() => Err(Errno::EPERM),
        _ => regroup(caller, &target, group, target.session()),
    }
}

pub fn setsid(caller: &mut Caller) -> Result<Pid> {
    let pid = caller.process.pid;
    if !table::processes_where(|other| other.group() == pid).is_empty() {
        return Err(Errno::EPERM);
    }
    regroup(caller, &caller.process, pid, pid).map(|()| pid)
}

fn regroup(caller: &Caller, process: &Arc<Process>, group: Pid, session: Pid) -> Result<()> {
    let (moved, old) = (process.clone(), (process.group(), process.session()));
    caller.on_abort(process.born_in, move || table::set_group_and_session(&moved, old.0, old.1))?;
    table::set_group_and_session(process, group, session);
    Ok(())
}
