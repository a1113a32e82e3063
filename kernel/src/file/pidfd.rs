//! A descriptor for a process. It never comes to mean another, as an id does, and is readable once the process has ended.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::Transaction;

use super::{Fd, FileOps, Io, Label, OpenFile, OpenFlags, Ready, fd_table};
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, Process, table};

pub struct PidFd(Arc<Process>);

/// Of `flags` it heeds `O_NONBLOCK`.
pub fn open(caller: &Caller, process: Arc<Process>, flags: OpenFlags) -> Result<Fd> {
    let file = OpenFile::anonymous(caller, Label::Other("[pidfd]"), flags, PidFd(process));
    fd_table::install(caller, file, OpenFlags::CLOSE_ON_EXEC)
}

/// Opens one for `CLONE_PIDFD`, and stores its number at `address`.
pub fn open_for_child(caller: &Caller, child: &Arc<Process>, address: u64) -> Result<Fd> {
    let fd = open(caller, child.clone(), OpenFlags::empty())?;
    caller.write(Pointer::new(address), &fd).map(|()| fd).inspect_err(|_| _ = fd_table::close(caller, fd))
}

impl PidFd {
    /// `EBADF` if the file is of another kind.
    pub fn of(file: &OpenFile) -> Result<&Self> {
        file.ops_as().ok_or(Errno::EBADF)
    }

    /// `ESRCH` once it has been reaped.
    pub fn process(&self, tx: Option<&Transaction>) -> Result<Arc<Process>> {
        table::find(tx, self.0.pid).filter(|found| Arc::ptr_eq(found, &self.0)).ok_or(Errno::ESRCH)
    }
}

impl FileOps for PidFd {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }

    fn poll(&self, _: &Caller, _: Option<&Transaction>) -> Ready {
        if self.0.has_ended() { Ready::IN } else { Ready::empty() }
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(&self.0.wait_queue)
    }

    fn fdinfo(&self, caller: &Caller) -> String {
        let pid = self.process(caller.tx()).map_or(-1, |process| i64::from(caller.pid_to_user(process.pid)));
        let nested = (pid > 0).then(|| self.0.pid_ns().list_numbers(caller.process.pid_view(), self.0.pid));
        format!("Pid:\t{pid}\nNSpid:\t{}\n", nested.unwrap_or_else(|| format!("{pid}")))
    }
}
