//! Calls that start, replace, end and await processes.

use alloc::format;

use escrow_abi::{Capabilities, Errno};
use linux_raw_sys::general as linux;
use zerocopy::{FromZeros, IntoBytes};

use super::require_only;
use super::rusage::Rusage;
use super::signature::Text;
use super::user_path::Target;
use super::user_path::{EMPTY_PATH, HERE, NO_FOLLOW};
use crate::Result;
use crate::file::pidfd::PidFd;
use crate::file::{Fd, OpenFlags};
use crate::fs::cgroupfs;
use crate::mm::uaccess::Pointer;
use crate::process::exec::{self, Strings};
use crate::process::exit::exit_thread;
use crate::process::fork::{CloneArgs, CloneFlags, clone_task};
use crate::process::namespace::Namespace;
use crate::process::signal::{RawSigInfo, Signal};
use crate::process::wait::{self, WaitId};
use crate::process::{Caller, ExitStatus, Pid, Process};

const WAIT_OPTIONS: u32 = linux::WNOHANG
    | linux::WSTOPPED
    | linux::WCONTINUED
    | linux::__WALL
    | linux::__WCLONE
    | linux::__WNOTHREAD;

pub fn fork(caller: &mut Caller) -> Result<Pid> {
    clone_task(caller, CloneArgs { exit_signal: Some(Signal::CHLD), ..CloneArgs::default() })
}

pub fn vfork(caller: &mut Caller) -> Result<Pid> {
    clone_task(
        caller,
        CloneArgs {
            flags: CloneFlags::VM | CloneFlags::VFORK,
            exit_signal: Some(Signal::CHLD),
            ..CloneArgs::default()
        },
    )
}

pub fn clone(
    caller: &mut Caller,
    flags: u32,
    stack_pointer: u64,
    parent_tid: u64,
    child_tid: u64,
    tls: u64,
) -> Result<Pid> {
    let exit_signal = Signal::unless_zero(flags & linux::CSIGNAL)?;
    let flags = CloneFlags::from_bits((flags & !linux::CSIGNAL).into()).ok_or(Errno::EINVAL)?;
    clone_task(
        caller,
        CloneArgs {
            flags,
            exit_signal,
            stack_pointer,
            tls,
            parent_tid,
            child_tid,
            pidfd: parent_tid,
            cgroup: None,
        },
    )
}

pub fn clone3(caller: &mut Caller, arguments: u64, len: usize) -> Result<Pid> {
    if len > escrow_sync::PAGE_SIZE {
        return Err(Errno::E2BIG);
    }
    let mut words = alloc::vec![0u64; len.div_ceil(8)];
    if len < 64 {
        return Err(Errno::EINVAL);
    }
    caller.read_bytes(arguments, &mut words.as_mut_bytes()[..len])?;
    let &[flags, pidfd, child_tid, parent_tid, signal, stack, stack_len, tls, ref rest @ ..] = &words[..]
    else {
        return Err(Errno::EINVAL);
    };
    let [set_tid, set_tid_size, cgroup] = core::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
    if rest.iter().skip(3).any(|&word| word != 0) {
        return Err(Errno::E2BIG);
    } else if set_tid != 0 && set_tid_size != 0 {
        // Nobody can choose a child's ids. Most have no right to ask.
        caller.credentials.require_in(caller.process.pid_ns().common().owner(), Capabilities::SYS_ADMIN)?;
        return Err(Errno::EINVAL);
    } else if set_tid != 0 || set_tid_size != 0 || (stack == 0) != (stack_len == 0) {
        return Err(Errno::EINVAL);
    }
    let flags = CloneFlags::from_bits(flags).ok_or(Errno::EINVAL)?;
    let exit_signal = Signal::unless_zero(signal.try_into().map_err(|_| Errno::EINVAL)?)?;
    if exit_signal.is_some() && flags.intersects(CloneFlags::PARENT | CloneFlags::THREAD) {
        return Err(Errno::EINVAL);
    }
    let cgroup = match Fd::try_from(cgroup) {
        _ if !flags.contains(CloneFlags::INTO_CGROUP) => None,
        Ok(_) if flags.contains(CloneFlags::THREAD) => return Err(Errno::EOPNOTSUPP),
        Ok(fd) if rest.len() >= 3 => Some(cgroupfs::placement(caller, &caller.file_or_path(fd)?.handle)?),
        _ => return Err(Errno::EINVAL),
    };
    clone_task(
        caller,
        CloneArgs {
            flags,
            cgroup,
            pidfd,
            exit_signal,
            stack_pointer: stack.wrapping_add(stack_len),
            tls,
            parent_tid,
            child_tid,
        },
    )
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
    let target = Target::at(caller, dir, path, flags)?;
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
    exec::start(caller, image)
}

pub fn exit(caller: &mut Caller, code: u32) -> Result<()> {
    exit_thread(&caller.process, &caller.thread, ExitStatus::exited(code));
    Ok(())
}

pub fn exit_group(caller: &mut Caller, code: u32) -> Result<()> {
    caller.process.terminate(ExitStatus::exited(code));
    Ok(())
}

fn usage_of(child: &Process) -> Rusage {
    Rusage::new(child.usage() + child.children_usage())
}

fn awaited(caller: &Caller, number: i32) -> Result<Pid> {
    caller.pid_from_user(number.unsigned_abs()).map_err(|_| Errno::ECHILD)
}

pub fn wait4(
    caller: &mut Caller,
    pid: i32,
    status: Pointer<u32>,
    options: u32,
    usage: Pointer<Rusage>,
) -> Result<Pid> {
    require_only(options, WAIT_OPTIONS)?;
    let which = match pid {
        -1 => WaitId::Any,
        0 => WaitId::Group(caller.process.group(caller.tx())),
        ..0 => WaitId::Group(awaited(caller, pid)?),
        _ => WaitId::Process(awaited(caller, pid)?),
    };
    let Some((child, state)) = wait::wait(caller, which, options | linux::WEXITED)? else { return Ok(0) };
    caller.write_unless_null(status, &state.encode())?;
    caller.write_unless_null(usage, &usage_of(&child)).map(|()| caller.pid_to_user(state.id(&child)))
}

pub fn waitid(
    caller: &mut Caller,
    kind: u32,
    id: i32,
    info: Pointer<RawSigInfo>,
    options: u32,
    usage: Pointer<Rusage>,
) -> Result<()> {
    require_only(options, WAIT_OPTIONS | linux::WEXITED | linux::WNOWAIT)?;
    let mut is_impatient = false;
    let which = match (kind, id) {
        _ if options & (linux::WEXITED | linux::WSTOPPED | linux::WCONTINUED) == 0 => {
            return Err(Errno::EINVAL);
        }
        (linux::P_PIDFD, 0..) => {
            let file = caller.file(id)?;
            is_impatient =
                file.flags(caller).contains(OpenFlags::NON_BLOCKING) && options & linux::WNOHANG == 0;
            WaitId::Process(PidFd::of(&file)?.process(caller.tx()).map_err(|_| Errno::ECHILD)?.pid)
        }
        (linux::P_ALL, _) => WaitId::Any,
        (linux::P_PID, 1..) => WaitId::Process(awaited(caller, id)?),
        (linux::P_PGID, 0) => WaitId::Group(caller.process.group(caller.tx())),
        (linux::P_PGID, 1..) => WaitId::Group(awaited(caller, id)?),
        _ => return Err(Errno::EINVAL),
    };
    let options = if is_impatient { options | linux::WNOHANG } else { options };
    let Some((child, state)) = wait::wait(caller, which, options)? else {
        caller.write_unless_null(info, &RawSigInfo::new_zeroed())?;
        return if is_impatient { Err(Errno::EAGAIN) } else { Ok(()) };
    };
    let found = state.info(Signal::CHLD, &child, caller.tx()).as_seen_by(&caller.process, caller.tx());
    caller.write_unless_null(info, &found.to_raw())?;
    caller.write_unless_null(usage, &usage_of(&child))
}
