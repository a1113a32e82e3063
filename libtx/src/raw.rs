//! The transaction calls, one function each.
//!
//! A rollback restores memory and registers together, so to the program `xbegin` returns once, and
//! the lost attempt never ran. The kernel refuses such a transaction where there are other threads.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use escrow_abi::Errno;
use escrow_abi::tx::{AbortReport, Cause, Flags, SYS_XABORT, SYS_XBEGIN, SYS_XCTL, SYS_XEND, Status, op};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Abort, Change, Changes, Error, MountChange, Peer, Refuse, change, mount, peer};

/// Begins a transaction, and returns the number of attempts lost before this one.
///
/// Unless `flags` has `NO_USER_ROLLBACK`, an abort comes back here: as the next attempt, or as
/// [`Error::RolledBack`].
pub fn xbegin(flags: Flags) -> Result<u32, Error> {
    call(SYS_XBEGIN, flags.bits(), 0)
}

/// Commits, once every other member has ended. In a nested transaction it only counts depth.
pub fn xend() -> Result<(), Error> {
    call(SYS_XEND, 0, 0).map(drop)
}

/// Rolls back the whole transaction. It returns only under `NO_USER_ROLLBACK`, or with an error.
pub fn xabort(no_restart: bool) -> Result<(), Error> {
    call(SYS_XABORT, no_restart.into(), 0).map(drop)
}

/// The caller's transaction, if it is in one.
pub fn status() -> Result<Option<Status>, Error> {
    let status: Status = query(op::STATUS)?;
    Ok((status.depth != 0).then_some(status))
}

/// Why the calling thread's last transaction rolled back.
pub fn last_abort() -> Result<Abort, Error> {
    let report: AbortReport = query(op::LAST_ABORT)?;
    let subject = report.subject.get(..report.subject_len as usize).unwrap_or(&report.subject);
    Ok(Abort {
        cause: Cause::from_raw(report.cause).unwrap_or(Cause::None),
        pid: (report.pid != 0).then_some(report.pid),
        subject: OsStr::from_bytes(subject).into(),
        consumed_input: report.consumed_input != 0,
    })
}

/// From now on the transaction wins every conflict, so [`xend`] will commit. A call that would
/// use anything new fails with `EBUSY`.
pub fn prepare() -> Result<(), Error> {
    call(SYS_XCTL, op::PREPARE, 0).map(drop)
}

/// What `fd` refers to stays outside the transaction: no buffering, no rollback.
pub fn keep_outside(fd: BorrowedFd) -> Result<(), Error> {
    call(SYS_XCTL, op::KEEP_OUTSIDE, fd.as_raw_fd() as u64).map(drop)
}

/// Lets process `pid` [`join`] the caller's transaction.
pub fn invite(pid: u32) -> Result<(), Error> {
    call(SYS_XCTL, op::INVITE, pid.into()).map(drop)
}

/// Makes the calling thread a member of transaction `id`, until its own [`xend`].
pub fn join(id: u64) -> Result<(), Error> {
    call(SYS_XCTL, op::JOIN, id).map(drop)
}

/// The owner's [`xend`] will not wait for the other members, which then carry on outside.
pub fn detach() -> Result<(), Error> {
    call(SYS_XCTL, op::DETACH, 0).map(drop)
}

/// The net changes that the caller's transaction has made to files, sorted by path. For a list that may
/// not fit in memory, use [`open_changes`].
pub fn changes() -> Result<Vec<Change>, Error> {
    change::parse(&records(op::CHANGES)?).ok_or(Error::Os(io::ErrorKind::InvalidData.into()))
}

/// The peers outside that members have addressed, with those that earlier attempts reached. Outside a
/// transaction, those of the thread's last one that rolled back.
pub fn peers() -> Result<Vec<Peer>, Error> {
    peer::parse(&records(op::PEERS)?).ok_or(Error::Os(io::ErrorKind::InvalidData.into()))
}

/// From now on no member can open a connection to such a peer. It cannot be taken back.
pub fn refuse_peers(kinds: Refuse) -> Result<(), Error> {
    call(SYS_XCTL, op::REFUSE_PEERS, kinds.bits().into()).map(drop)
}

/// The same list as [`changes`], to be read one change at a time. It shows the changes as they are now, even
/// after the commit. A signal interrupts this with [`io::ErrorKind::Interrupted`].
pub fn open_changes() -> Result<Changes, Error> {
    let fd = call(SYS_XCTL, op::OPEN_CHANGES, 0)?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(Changes::new(unsafe { File::from_raw_fd(fd as i32) }))
}

/// The net changes that the caller's transaction has made to mounts, sorted by mount point. Those in a namespace
/// that was made inside it are left out.
pub fn mount_changes() -> Result<Vec<MountChange>, Error> {
    mount::parse(&records(op::MOUNT_CHANGES)?).ok_or(Error::Os(io::ErrorKind::InvalidData.into()))
}

/// Opens a file for reading as it is outside the caller's transaction.
pub fn open_committed(path: impl AsRef<Path>) -> Result<File, Error> {
    open(op::OPEN_COMMITTED, path.as_ref())
}

/// An `O_PATH` descriptor for a file of any kind as it is outside the caller's transaction. A last link is not
/// followed. It serves `fstat`, `readlinkat`, `flistxattr` and `fgetxattr`.
pub fn find_committed(path: impl AsRef<Path>) -> Result<File, Error> {
    open(op::FIND_COMMITTED, path.as_ref())
}

/// A member that connects to the Unix stream socket outside that was bound as `path` reaches the abstract socket
/// `name` instead. The owner's process reaches the real one, and is neither refused nor listed. Only for the
/// owner, with `CAP_SYS_ADMIN`.
pub fn intercept(path: impl AsRef<Path>, name: &[u8]) -> Result<(), Error> {
    let (path, name) = (c_string(path.as_ref().as_os_str().as_bytes())?, c_string(name)?);
    // SAFETY: the kernel only reads the strings.
    decode(unsafe { libc::syscall(SYS_XCTL.into(), u64::from(op::INTERCEPT), path.as_ptr(), name.as_ptr()) })
        .map(drop)
}

fn open(operation: u32, path: &Path) -> Result<File, Error> {
    let path = c_string(path.as_os_str().as_bytes())?;
    // SAFETY: the kernel only reads the path.
    let fd = decode(unsafe { libc::syscall(SYS_XCTL.into(), u64::from(operation), path.as_ptr()) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { File::from_raw_fd(fd as i32) })
}

fn c_string(bytes: &[u8]) -> Result<CString, Error> {
    CString::new(bytes).map_err(|nul| Error::Os(nul.into()))
}

/// For the calls whose arguments are plain numbers.
fn call(number: u32, first: u32, second: u64) -> Result<u32, Error> {
    // SAFETY: no argument is a pointer.
    decode(unsafe { libc::syscall(number.into(), u64::from(first), second) })
}

/// For the operations that fill a buffer, and return the length that it must have.
fn records(operation: u32) -> Result<Vec<u8>, Error> {
    let mut records = Vec::<u8>::new();
    loop {
        let (buffer, room) = (records.as_mut_ptr(), records.len());
        // SAFETY: the kernel writes at most `room` bytes.
        let len = unsafe { libc::syscall(SYS_XCTL.into(), u64::from(operation), buffer, room) };
        decode(len)?;
        let more = (len as usize).saturating_sub(room);
        records.try_reserve_exact(more).map_err(|error| Error::Os(error.into()))?;
        records.resize(len as usize, 0);
        if records.len() <= room {
            return Ok(records);
        }
    }
}

fn query<T: FromBytes + IntoBytes>(operation: u32) -> Result<T, Error> {
    let mut answer = T::new_zeroed();
    // SAFETY: each caller pairs the operation with the struct that the kernel writes for it, and any
    // bytes are a valid `T`.
    decode(unsafe { libc::syscall(SYS_XCTL.into(), u64::from(operation), &raw mut answer) })?;
    Ok(answer)
}

fn decode(result: libc::c_long) -> Result<u32, Error> {
    if result >= 0 {
        return Ok(result as u32);
    }
    let error = io::Error::last_os_error();
    Err(match Errno(error.raw_os_error().unwrap_or_default() as u16) {
        Errno::ENOSYS => Error::NotSupported,
        Errno::EOPNOTSUPP => Error::NoJournal,
        Errno::ECANCELED | Errno::ENOTXSUPPORT => Error::RolledBack(last_abort()?),
        _ => Error::Os(error),
    })
}
