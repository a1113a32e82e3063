//! The transaction calls. Their numbers are unassigned on Linux, where they fail with `ENOSYS`.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const SYS_XBEGIN: u32 = 1000;
pub const SYS_XEND: u32 = 1001;
pub const SYS_XABORT: u32 = 1002;
pub const SYS_XCTL: u32 = 1003;

bitflags::bitflags! {
    /// The argument of `xbegin`. With no flag a transaction is durable, rolls memory back, retries
    /// after a conflict, and aborts on a call that cannot be rolled back.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// Still atomic across a crash, but `xend` does not wait for the disk.
        const NONDURABLE = 1;
        /// Only kernel state rolls back. Required in a process with several threads.
        const NO_USER_ROLLBACK = 2;
        /// After an abort, `xbegin` returns `ECANCELED` and starts no new attempt.
        const NO_AUTO_RETRY = 4;
        /// A call that cannot be rolled back fails with `ENOTXSUPPORT`, and the transaction goes on.
        const ERROR_UNSUPPORTED = 8;
        /// A call that cannot be rolled back takes effect at once, and is logged.
        const LIVE_DANGEROUSLY = 16;
        /// Signals from outside arrive inside the transaction, and again after an abort.
        const SPECULATIVE_SIGNALS = 32;
        /// The terminal, and what descriptors 0 to 2 refer to at `xbegin`, stay outside.
        const LIVE_STDIO = 64;
        /// Connections that members open to the outside take effect at once, and are not undone.
        const LIVE_CONNECTIONS = 128;
        /// Signals to processes outside are sent at once, and are not undone.
        const LIVE_SIGNALS = 1024;
    }

    /// The argument of [`op::REFUSE_PEERS`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Refuse: u32 {
        /// Other machines. A call fails with `ENETUNREACH`.
        const REMOTE = 1;
        /// Servers on this machine that are outside the transaction. A call fails with `ECONNREFUSED`.
        const LOCAL = 2;
    }
}

/// Operations of `xctl(op, ...)`.
pub mod op {
    /// `xctl(STATUS, *mut Status)`: the caller's transaction, if it is in one.
    pub const STATUS: u32 = 0;
    /// `xctl(LAST_ABORT, *mut AbortReport)`: why the calling thread's last transaction rolled back.
    pub const LAST_ABORT: u32 = 1;
    /// `xctl(PREPARE)`: from now on the transaction wins every conflict, so `xend` will commit.
    /// `ECANCELED` if it has already lost one.
    pub const PREPARE: u32 = 2;
    /// `xctl(KEEP_OUTSIDE, fd)`: what `fd` refers to stays outside: no buffering, no rollback.
    pub const KEEP_OUTSIDE: u32 = 3;
    /// `xctl(INVITE, pid)`: lets that process join the caller's transaction. Only for its owner.
    pub const INVITE: u32 = 4;
    /// `xctl(JOIN, id)`: makes the calling thread a member, until its own `xend`.
    pub const JOIN: u32 = 5;
    /// `xctl(CHANGES, buffer, len)`: the net changes to files so far. It returns the length of the whole
    /// list, and writes nothing if that is over `len`. Each record is `A`, `M`, `D` or `R`, the file's
    /// `d_type`, and an absolute path that ends in a NUL. `R` has the old path, then the new.
    pub const CHANGES: u32 = 6;
    /// `xctl(OPEN_COMMITTED, path)`: a descriptor that reads the file as it is outside the transaction.
    pub const OPEN_COMMITTED: u32 = 7;
    /// `xctl(DETACH)`: the owner's `xend` will not wait for other members, which then carry on outside.
    pub const DETACH: u32 = 8;
    /// `xctl(OPEN_CHANGES)`: a descriptor that reads the records of [`CHANGES`] as they are now, sorted name by
    /// name, so that what a directory holds comes straight after it. It can seek, and still reads after the
    /// commit. A signal interrupts the call with `EINTR`.
    pub const OPEN_CHANGES: u32 = 9;
    /// `xctl(REFUSE_PEERS, kinds)`: from now on no member can open a connection to such a peer. It cannot be taken back.
    pub const REFUSE_PEERS: u32 = 10;
    /// `xctl(PEERS, buffer, len)`: the peers outside that members have addressed, with those that earlier attempts
    /// reached. Outside a transaction, those of the thread's last one that rolled back. It returns as [`CHANGES`]
    /// does. Each record is a [`Contact`](super::Contact), and a name such as `tcp 10.0.2.2:80` that ends in a NUL.
    /// A process that was signalled is `signal NUMBER PID NAME`.
    pub const PEERS: u32 = 11;
    /// `xctl(MOUNT_CHANGES, buffer, len)`: the net changes to mounts, sorted. It returns as [`CHANGES`] does. Each record
    /// is `A`, `D` or `M` and five texts that end in a NUL: mount point, type, source, root within the source, options.
    pub const MOUNT_CHANGES: u32 = 12;
    /// `xctl(FIND_COMMITTED, path)`: an `O_PATH` descriptor for a file of any kind as it is outside the transaction.
    /// A last link is not followed. It serves `fstat`, `readlinkat`, `flistxattr` and `fgetxattr`.
    pub const FIND_COMMITTED: u32 = 13;
    /// `xctl(INTERCEPT, path, name)`: a member that connects to the Unix stream socket outside that was bound as `path`
    /// reaches the abstract socket `name` instead. The owner's process reaches the real one, and is neither refused nor
    /// listed. Only for the owner, with `CAP_SYS_ADMIN`. It replaces an earlier one.
    pub const INTERCEPT: u32 = 14;
}

/// How far a transaction got with a peer outside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Contact {
    /// The peer has seen a connection or data, which a rollback does not undo.
    Reached = b'S',
    /// It sees nothing until the commit.
    Held = b'H',
    /// See [`op::REFUSE_PEERS`].
    Refused = b'X',
}

impl Contact {
    pub const ALL: [Self; 3] = [Self::Reached, Self::Held, Self::Refused];
}

/// The answer to [`op::STATUS`]. All zero outside a transaction.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Status {
    pub id: u64,
    pub flags: u32,
    /// How many `xbegin`s of this thread await their `xend`. A member born inside starts at 1.
    pub depth: u32,
    /// Attempts lost before this one.
    pub attempt: u32,
    /// Threads that have not ended yet, the caller included.
    pub members: u32,
    /// A [`Cause`]: other than `None` once the transaction has been rolled back.
    pub cause: u32,
    /// Nonzero once a member has consumed input that stays outside, which a retry would miss.
    pub consumed_input: u32,
}

/// The answer to [`op::LAST_ABORT`].
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct AbortReport {
    /// A [`Cause`].
    pub cause: u32,
    /// The process that won the conflict or made the unsupported call, or 0.
    pub pid: u32,
    /// As in [`Status`], at the time of the abort.
    pub consumed_input: u32,
    pub subject_len: u32,
    /// The path that conflicted, or the name of the unsupported call. Not terminated.
    pub subject: [u8; 4096],
}

/// Why a transaction rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Cause {
    None = 0,
    /// A member called `xabort`.
    Requested = 1,
    /// It held something that the winner of a conflict needed.
    Conflict = 2,
    /// It slept on a party outside that was waiting for it.
    Deadlock = 3,
    /// It held up another user for too long.
    HeldUpOtherUser = 4,
    /// A member made a call that cannot be rolled back.
    Unsupported = 5,
    /// The thread that began it exited or was killed.
    OwnerDied = 6,
    /// A disk that it had changed failed before the commit.
    DiskFailed = 7,
}

impl Cause {
    pub const ALL: [Self; 8] = [
        Self::None,
        Self::Requested,
        Self::Conflict,
        Self::Deadlock,
        Self::HeldUpOtherUser,
        Self::Unsupported,
        Self::OwnerDied,
        Self::DiskFailed,
    ];

    pub fn from_raw(raw: u32) -> Option<Self> {
        Self::ALL.get(raw as usize).copied()
    }
}
