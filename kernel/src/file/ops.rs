//! Open files that the VFS does not hold the data of: pipes, devices, and the files of `/proc`.

use alloc::string::String;
use core::any::Any;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_sync::WaitQueue;
use escrow_txn::{Actor, Transaction, TxId};
use escrow_vfs::{Allocation, Whence};
use linux_raw_sys::general as linux;

use super::Buffer;
use crate::Result;
use crate::process::Caller;

bitflags::bitflags! {
    /// The events of `poll`.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Ready: u16 {
        const IN = (linux::POLLIN | linux::POLLRDNORM) as u16;
        const URGENT = linux::POLLPRI as u16;
        const OUT = (linux::POLLOUT | linux::POLLWRNORM) as u16;
        const ERROR = linux::POLLERR as u16;
        const HUNG_UP = linux::POLLHUP as u16;
        const NOT_OPEN = linux::POLLNVAL as u16;
        const PEER_DONE = linux::POLLRDHUP as u16;
    }
}

/// One read or write.
pub struct Io<'a, 'b> {
    pub caller: &'a Caller,
    pub buffer: &'a mut Buffer<'b>,
    /// The caller, who is in no transaction if it has left this file outside.
    pub actor: Actor<'a>,
    /// Of `pread` or `pwrite`, which only reach a stream that can seek.
    pub offset: Option<u64>,
    /// The file is not `O_NONBLOCK`, so a stream may sleep. One that does all its own waiting clears this.
    pub may_wait: bool,
}

impl<'a> Io<'a, '_> {
    /// A stream holds output until this commits, and puts input back if it aborts.
    #[inline]
    pub fn tx(&self) -> Option<&'a Transaction> {
        self.actor.tx()
    }

    /// `EINVAL` unless the buffer holds a whole record of `len` bytes.
    pub fn require_room(&self, len: usize) -> Result<()> {
        if self.buffer.remaining() < len { Err(Errno::EINVAL) } else { Ok(()) }
    }
}

/// One end of a connection between processes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ConnectionEnd {
    pub connection: usize,
    pub side: bool,
}

impl ConnectionEnd {
    pub fn faces(self, other: Self) -> bool {
        self.connection == other.connection && self.side != other.side
    }
}

/// `read` and `write` move what they can through the buffer, and give `EAGAIN` where they would have to
/// wait. The caller then waits until `poll` says so.
pub trait FileOps: Any + Send + Sync {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()>;

    /// It is called again for as long as it succeeds and leaves some of the buffer.
    fn write(&self, io: &mut Io<'_, '_>) -> Result<()>;

    /// It never sleeps. `transaction` is as [`Io::tx`].
    fn poll(&self, _caller: &Caller, transaction: Option<&Transaction>) -> Ready {
        self.readiness(transaction).unwrap_or(Ready::IN | Ready::OUT)
    }

    /// In place of `poll`, for a file that can send `SIGIO`. Its answer is the same for every caller.
    fn readiness(&self, _transaction: Option<&Transaction>) -> Option<Ready> {
        None
    }

    /// Woken whenever `poll` may have changed.
    fn events(&self) -> Option<&WaitQueue> {
        None
    }

    /// Counts, from 1, the wake-ups that are news to this end, where not all are. An edge-triggered poll goes by it.
    fn edges(&self) -> Option<u64> {
        None
    }

    /// A member of `transaction` has found it not ready for `wanted`, and will sleep if it `may_wait`.
    fn before_wait(
        &self,
        _caller: &Caller,
        _transaction: &Transaction,
        _wanted: Ready,
        _may_wait: bool,
    ) -> Result<()> {
        Ok(())
    }

    fn seek(&self, _actor: Actor<'_>, _whence: Whence, _distance: i64) -> Result<u64> {
        Err(Errno::ESPIPE)
    }

    fn ioctl(&self, _caller: &Caller, _actor: Actor<'_>, _request: u32, _argument: u64) -> Result<u64> {
        Err(Errno::ENOTTY)
    }

    /// The lines that it adds to its file in `/proc/PID/fdinfo`.
    fn fdinfo(&self, _caller: &Caller) -> String {
        String::new()
    }

    /// `fsync`
    fn sync(&self) -> Result<()> {
        Err(Errno::EINVAL)
    }

    /// `fallocate`, of a block device.
    fn allocate(
        &self,
        _caller: &Caller,
        _actor: Actor<'_>,
        _how: Allocation,
        _bytes: Range<u64>,
    ) -> Result<()> {
        Err(Errno::ENODEV)
    }

    fn is_terminal(&self) -> bool {
        false
    }

    fn connection_end(&self) -> Option<ConnectionEnd> {
        None
    }

    /// Its last descriptor has gone in this transaction, whose members must find it closed. `None` undoes
    /// that. It runs under a spin lock.
    fn set_closed_by(&self, _transaction: Option<TxId>) {}
}
