//! Calls that reach another process through a descriptor, and `kcmp`.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::Once;
use linux_raw_sys::general as linux;

use super::read_write::segments;
use super::signals::{given_info, plain_info};
use super::{mmap, require_only};
use crate::file::pidfd::{self, PidFd};
use crate::file::{Fd, OpenFlags, Segment, fd_table};
use crate::fs::procfs;
use crate::mm::uaccess::Pointer;
use crate::process::signal::{self, RawSigInfo};
use crate::process::table::{self, Task};
use crate::process::{Caller, Pid, Process, ptrace};
use crate::{Result, random};

pub fn pidfd_open(caller: &mut Caller, pid: i32, flags: u32) -> Result<Fd> {
    require_only(flags, linux::O_NONBLOCK)?;
    let pid = caller.pid_from_user(Pid::try_from(pid).ok().filter(|&pid| pid != 0).ok_or(Errno::EINVAL)?)?;
    let process = table::find(caller.tx(), pid).ok_or(Errno::ESRCH)?;
    if process.pid != pid {
        return Err(Errno::EINVAL);
    }
    pidfd::open(caller, process, OpenFlags::from_bits_truncate(flags))
}

/// It takes the directory `/proc/PID` too.
pub fn pidfd_send_signal(
    caller: &mut Caller,
    fd: Fd,
    number: u32,
    raw: Pointer<RawSigInfo>,
    flags: u32,
) -> Result<()> {
    require_only(flags, 0)?;
    let file = caller.file(fd)?;
    let target = match procfs::process_of(&file.handle) {
        Some(pid) => table::find(caller.tx(), pid).ok_or(Errno::ESRCH)?,
        None => PidFd::of(&file)?.process(caller.tx())?,
    };
    let seen_as = caller.pid_to_user(target.pid);
    let info = match caller.read_unless_null(raw)? {
        // A descriptor can be handed into a namespace that its process is outside of.
        _ if seen_as == 0 => return Err(Errno::EINVAL),
        Some(given) if given.number() != number => return Err(Errno::EINVAL),
        Some(_) => given_info(caller, seen_as as i32, number, raw)?,
        None => plain_info(caller, number, linux::SI_USER as i32)?,
    };
    signal::kill(caller, &target, None, info)
}

/// One of its threads, if the caller may look inside it.
pub(super) fn inspect(caller: &Caller, fd: Fd) -> Result<Task> {
    let process = PidFd::of(&*caller.file(fd)?)?.process(caller.tx())?;
    let thread = process.with_threads(|threads| threads.first().cloned()).ok_or(Errno::ESRCH)?;
    require_access(caller, (process, thread))
}

fn require_access(caller: &Caller, (process, thread): Task) -> Result<Task> {
    ptrace::with_access(caller, (&process, &thread), |ids| ids.real, || Ok(())).map(|()| (process, thread))
}

pub fn pidfd_getfd(caller: &mut Caller, fd: Fd, theirs: Fd, flags: u32) -> Result<Fd> {
    require_only(flags, 0)?;
    let (process, thread) = inspect(caller, fd)?;
    let file = thread.files().ok_or(Errno::ESRCH)?.get(|| caller.tx(), theirs)?;
    // It may have run a set-id program, or begun a transaction, meanwhile.
    require_access(caller, (process, thread))?;
    fd_table::install_from(caller, 0, file, true)
}

/// Gives the bytes that it has advised on.
pub fn process_madvise(
    caller: &mut Caller,
    fd: Fd,
    array: Pointer<Segment>,
    count: usize,
    advice: u32,
    flags: u32,
) -> Result<u64> {
    require_only(flags, 0)?;
    let (ranges, (process, _)) = (segments(caller, array, count)?, inspect(caller, fd)?);
    if ![linux::MADV_COLD, linux::MADV_PAGEOUT, linux::MADV_WILLNEED].contains(&advice) {
        return Err(Errno::EINVAL);
    } else if process.pid != caller.process.pid {
        caller.credentials.require(Capabilities::SYS_NICE)?;
    }
    let (space, mut done) = (process.space().ok_or(Errno::ESRCH)?, 0);
    for Segment { address, len } in ranges {
        match mmap::advise(&space, address, len, advice) {
            Ok(()) => done += len,
            Err(errno) if done == 0 => return Err(errno),
            Err(_) => break,
        }
    }
    Ok(done)
}

/// Gives 0 if two threads share an object, and otherwise 1 or 2, in an order that holds until the machine stops.
pub fn kcmp(
    caller: &mut Caller,
    first: Pid,
    second: Pid,
    kind: u32,
    first_fd: Fd,
    second_fd: Fd,
) -> Result<u32> {
    const FILE: u32 = 0;
    const VM: u32 = 1;
    const FILES: u32 = 2;
    const FS: u32 = 3;
    const SIGHAND: u32 = 4;
    const IO: u32 = 5;
    const SYSVSEM: u32 = 6;
    const EPOLL_TFD: u32 = 7;
    let named = |id| table::thread(caller.pid_from_user(id)?).ok_or(Errno::ESRCH);
    let (first, second) = (named(first)?, named(second)?);
    let (first, second) = (require_access(caller, first)?, require_access(caller, second)?);
    fn address<T>(object: Option<Arc<T>>) -> u64 {
        object.map_or(0, |object| Arc::as_ptr(&object).addr() as u64)
    }
    let object = |(process, thread): Task, fd| match kind {
        FILE => Ok(address(Some(thread.files().ok_or(Errno::EBADF)?.get(|| caller.tx(), fd)?))),
        VM => Ok(address(process.space())),
        FILES => Ok(address(thread.files())),
        FS => Ok(address(thread.shared_fs())),
        SIGHAND => Ok(address(Some::<Arc<Process>>(process))),
        // No thread has a context for I/O, and on Linux two that have none are equal.
        IO => Ok(0),
        SYSVSEM | EPOLL_TFD => Err(Errno::EOPNOTSUPP),
        _ => Err(Errno::EINVAL),
    };
    // The order must give away nothing about addresses. Multiplying by an odd number loses no bit.
    static KEYS: Once<[u64; 2]> = Once::new();
    let [mask, factor] = *KEYS.call_once(|| [random::number(), random::number() | 1]);
    let [a, b] =
        [object(first, first_fd)?, object(second, second_fd)?].map(|it| (it ^ mask).wrapping_mul(factor));
    Ok(u32::from(a < b) + 2 * u32::from(a > b))
}
