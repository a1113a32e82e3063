//! Open files, and the tables of descriptors that lead to them.
//!
//! The VFS does the work for regular files and directories. Anything else has [`FileOps`].

pub mod anon_inode;
mod descriptor;
pub mod epoll;
pub mod fasync;
pub mod fd_table;
mod ioctl;
mod iov_iter;
pub mod lease;
pub mod locks;
pub mod loop_check;
mod open;
mod ops;
pub mod pidfd;
pub mod poll;
mod read_write;
pub mod unread_pages;
mod write_access;

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};

pub use anon_inode::Label;
pub use descriptor::Descriptor;
use escrow_abi::Errno;
use escrow_fs_api::{FileFlags, Kind};
use escrow_sync::{Once, Ref, WaitQueue};
use escrow_txn::{TxId, Var};
use escrow_vfs::{Context, Events, Handle, Position, VfsTransaction};
pub use fd_table::{Fd, FdTable};
pub use iov_iter::{Buffer, Segment};
use linux_raw_sys::general as linux;
pub use open::{find_committed, open, open_committed, open_in, register_opener};
pub use ops::{ConnectionEnd, FileOps, Io, Ready};
pub use read_write::require_file_size;
pub use write_access::require_no_writer;

use crate::mm::quota;
use crate::process::Caller;
use crate::system;

bitflags::bitflags! {
    /// The flags of `open`.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct OpenFlags: u32 {
        const WRITE_ONLY = linux::O_WRONLY;
        const READ_WRITE = linux::O_RDWR;
        const CREATE = linux::O_CREAT;
        const EXCLUSIVE = linux::O_EXCL;
        const NO_TERMINAL = linux::O_NOCTTY;
        const TRUNCATE = linux::O_TRUNC;
        const APPEND = linux::O_APPEND;
        const NON_BLOCKING = linux::O_NONBLOCK;
        const DATA_SYNC = linux::O_DSYNC;
        const SYNC = linux::__O_SYNC;
        const DIRECT = linux::O_DIRECT;
        const LARGE = linux::O_LARGEFILE;
        const DIRECTORY = linux::O_DIRECTORY;
        const NO_FOLLOW = linux::O_NOFOLLOW;
        const NO_ACCESS_TIME = linux::O_NOATIME;
        const CLOSE_ON_EXEC = linux::O_CLOEXEC;
        const PATH = linux::O_PATH;
        const UNNAMED = linux::__O_TMPFILE;
    }
}

impl OpenFlags {
    const ACCESS: Self = Self::WRITE_ONLY.union(Self::READ_WRITE);
    /// What `F_SETFL` can change.
    pub const SETTABLE: Self =
        Self::APPEND.union(Self::NON_BLOCKING).union(Self::DIRECT).union(Self::NO_ACCESS_TIME);

    pub fn reads(self) -> bool {
        !self.intersects(Self::WRITE_ONLY | Self::PATH)
    }

    pub fn writes(self) -> bool {
        [Self::WRITE_ONLY, Self::READ_WRITE].contains(&(self & (Self::ACCESS | Self::PATH)))
    }
}

/// What `open` makes, and `dup` and `fork` share. Every call on it writes its count, so it shares no cache line.
#[repr(align(64))]
pub struct OpenFile {
    pub handle: Arc<Handle>,
    pub position: Ref<Position>,
    pub ops: Option<Box<dyn FileOps>>,
    /// It shows the committed version, even to a member of a transaction.
    pub ignores_transaction: bool,
    /// As it was opened.
    flags: OpenFlags,
    /// The same, as `F_SETFL` leaves them. Most files never need it.
    status: Once<Var<OpenFlags>>,
    /// The transaction that opened it.
    creator: Option<(TxId, Weak<VfsTransaction>)>,
    descriptors: descriptor::DescriptorCount,
    subscribers: epoll::Subscribers,
    fasync: Once<Arc<fasync::Fasync>>,
    /// By `charge`, or as part of its `ops`.
    pub is_paid_for: bool,
    charge: Option<quota::Charge>,
}

impl OpenFile {
    /// What one is taken to cost, with the inode that it keeps in memory.
    pub const BYTES: usize = 1536;

    #[inline]
    pub fn new(caller: &Caller, handle: Handle, flags: OpenFlags, ops: Option<Box<dyn FileOps>>) -> Self {
        let only_for_opening = OpenFlags::CREATE
            | OpenFlags::EXCLUSIVE
            | OpenFlags::NO_TERMINAL
            | OpenFlags::TRUNCATE
            | OpenFlags::CLOSE_ON_EXEC;
        Self {
            position: Position::new(&caller.context(), &handle),
            handle: Arc::new(handle),
            ops,
            ignores_transaction: false,
            flags: flags - only_for_opening,
            status: Once::new(),
            creator: caller.vfs_tx().map(|own| (own.transaction.id, Arc::downgrade(own))),
            descriptors: Default::default(),
            subscribers: epoll::Subscribers::default(),
            fasync: Once::new(),
            is_paid_for: false,
            charge: None,
        }
    }

    pub fn creator(&self) -> Option<TxId> {
        self.creator.as_ref().map(|(id, _)| *id)
    }

    fn charge(caller: &Caller) -> crate::Result<quota::Charge> {
        caller.charge(Self::BYTES, Errno::ENFILE)
    }

    #[inline]
    fn paid_with(mut self, charge: quota::Charge) -> Self {
        (self.is_paid_for, self.charge) = (true, Some(charge));
        self
    }

    #[inline]
    pub fn reads(&self) -> bool {
        self.flags.reads()
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.flags.writes()
    }

    /// Whether it only names its file.
    #[inline]
    pub fn is_path(&self) -> bool {
        self.flags.contains(OpenFlags::PATH)
    }

    /// The flags that govern the caller's reads and writes.
    #[inline]
    pub fn flags(&self, caller: &Caller) -> OpenFlags {
        self.status.get().map_or(self.flags, |status| status.glance(caller.tx()))
    }

    fn status(&self) -> &Var<OpenFlags> {
        self.status.call_once(|| Var::new("open file flags", self.creator(), self.flags))
    }

    /// `F_GETFL`. A transaction does not hold up those who share a file that it has left outside.
    pub fn get_flags(&self, caller: &Caller) -> crate::Result<OpenFlags> {
        match self.tx(caller) {
            Some(_) => self.status().read(system::domain(), caller.actor()),
            None => Ok(self.flags(caller)),
        }
    }

    /// Whether `F_SETFL` may give it these.
    pub fn permit_flags(&self, caller: &Caller, flags: OpenFlags) -> crate::Result<()> {
        let changed = (flags ^ self.flags(caller)) & OpenFlags::SETTABLE;
        if changed.contains(OpenFlags::APPEND) && self.handle.has_flag(FileFlags::APPEND_ONLY, caller.tx()) {
            return Err(Errno::EPERM);
        }
        match (changed & flags).contains(OpenFlags::NO_ACCESS_TIME) {
            true => caller.context().require_owner(&self.handle),
            false => Ok(()),
        }
    }

    /// Sets those of `flags` that `mask` selects.
    pub fn set_flags(&self, caller: &Caller, mask: OpenFlags, flags: OpenFlags) -> crate::Result<()> {
        self.status().update(system::domain(), caller.actor(), |own| {
            *own = (*own - mask) | (flags & mask);
            Ok(())
        })
    }

    #[inline]
    pub fn context<'a>(&self, caller: &'a Caller) -> Context<'a> {
        let context = caller.context();
        if self.ignores_transaction { context.outside() } else { context }
    }

    /// A file whose data the VFS holds.
    pub fn is_regular(&self) -> bool {
        self.handle.kind == Kind::File && self.ops.is_none()
    }

    pub fn is_terminal(&self) -> bool {
        self.ops.as_ref().is_some_and(|ops| ops.is_terminal())
    }

    /// A file that is always ready has none.
    pub fn events(&self) -> Option<&WaitQueue> {
        self.ops.as_ref()?.events()
    }

    /// A file that a transaction opened closes within that, if it is still open. Any other that its members
    /// close is kept until the commit.
    fn report_close(&self) {
        let vfs_tx = self.creator.as_ref().and_then(|(_, creator)| creator.upgrade());
        if self.handle.synthetic().is_some()
            || self.is_path()
            || vfs_tx.as_ref().is_some_and(|own| own.transaction.is_aborted())
        {
            return;
        }
        let closer = Context {
            vfs: system::vfs(),
            party: Default::default(),
            credentials: Default::default(),
            root: &self.handle,
            vfs_tx: vfs_tx.as_deref().filter(|own| !own.transaction.has_ended()),
            live: false,
            confinement: Default::default(),
        };
        closer.report(&self.handle, if self.writes() { Events::CLOSE_WRITE } else { Events::CLOSE_NOWRITE });
    }

    pub fn connection_end(&self) -> Option<ConnectionEnd> {
        self.ops.as_ref()?.connection_end()
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        locks::release_for_good(&self.handle, locks::Owner::of_file(self));
        lease::release(self);
        self.fasync.get().inspect(|fasync| fasync.stop(self));
        self.subscribers.dismiss(self.ops.as_deref());
        if self.writes() || self.handle.may_be_watched() {
            self.report_close();
        }
    }
}
