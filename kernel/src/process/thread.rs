//! What others may see of a thread.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use escrow_sync::SpinLock;
use escrow_txn::{Transaction, Var};
use smallvec::SmallVec;

use super::fs_context::SharedFsContext;
use super::namespace::pid::Numbers;
use super::namespace::{Namespace, NsKind, NsProxy};
use super::priority::Priorities;
use super::{Credentials, Pid};
use crate::file::{ConnectionEnd, FdTable};
use crate::process::signal::SignalSet;
use crate::sched::Runner;

pub struct Thread {
    /// A thread that runs `exec` takes over its process's id.
    pub(super) id: AtomicU32,
    /// Those that it was born with, unless it is in the initial PID namespace.
    pub(super) numbers: Option<Arc<Numbers>>,
    pub runner: Arc<Runner>,
    pub(super) killed: AtomicBool,
    mask: AtomicU64,
    work: AtomicU8,
    pub(super) tracee: SpinLock<Option<Arc<super::ptrace::Tracee>>>,
    pub(super) seccomp: SpinLock<super::seccomp::Mode>,
    pub(super) transaction: SpinLock<Option<Arc<Transaction>>>,
    pub awaits: SpinLock<Awaits>,
    pub(super) priorities: Priorities,

    pub comm: Var<Comm>,
    // Only the thread itself sets what follows, so it never conflicts.
    pub(super) credentials: Var<Arc<Credentials>>,
    pub(super) namespaces: Var<NsProxy>,

    // Copies of what its `Caller` holds.
    pub(super) files: SpinLock<Weak<FdTable>>,
    pub(super) fs: SpinLock<Weak<SharedFsContext>>,
}

bitflags::bitflags! {
    /// What watches a thread's calls.
    #[derive(Clone, Copy)]
    pub struct SyscallWork: u8 {
        const SECCOMP = 1;
        const PTRACE = 2;
    }
}

/// A thread's name. It is padded with NULs, and always ends in one.
#[derive(Clone, Copy, Default)]
pub struct Comm(pub [u8; 16]);

/// Who can end a thread's sleep.
#[derive(Clone, Default)]
pub enum Awaits {
    #[default]
    Nobody,
    /// Whoever holds the far end.
    Peer(ConnectionEnd),
    /// The same, for any one of several, as in `poll`.
    AnyPeer(SmallVec<[ConnectionEnd; 4]>),
    Children,
    Process(Pid),
    /// The holder of a lock on a file.
    Lock(Pid),
}

impl Comm {
    pub fn new(bytes: &[u8]) -> Self {
        let (mut name, len) = (Self::default(), bytes.len().min(15));
        name.0[..len].copy_from_slice(&bytes[..len]);
        name
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl Thread {
    /// It inherits from `parent` what that one's transaction `tx` sees.
    pub(super) fn new(
        (id, numbers): (Pid, Option<Arc<Numbers>>),
        parent: Option<&Self>,
        tx: Option<&Transaction>,
        (credentials, namespaces): (Arc<Credentials>, NsProxy),
    ) -> Arc<Self> {
        let creator = tx.map(|tx| tx.id);
        let (mask, comm) = parent.map(|parent| (parent.mask(), parent.comm.glance(tx))).unwrap_or_default();
        let runner = Runner::new();
        Arc::new_cyclic(|thread| Self {
            id: AtomicU32::new(id),
            numbers,
            priorities: Priorities::new(thread, &runner, parent.map(|parent| &parent.priorities), tx),
            runner,
            killed: AtomicBool::new(false),
            mask: AtomicU64::new(mask.0),
            work: AtomicU8::new(0),
            tracee: SpinLock::default(),
            seccomp: SpinLock::default(),
            transaction: SpinLock::new(None),
            comm: Var::new("thread name", creator, comm),
            awaits: SpinLock::default(),
            credentials: Var::new("credentials", creator, credentials),
            namespaces: Var::new("namespaces", creator, namespaces),
            files: SpinLock::default(),
            fs: SpinLock::default(),
        })
    }

    #[inline]
    pub fn id(&self) -> Pid {
        self.id.load(Relaxed)
    }

    /// Whether it has any of `work`.
    #[inline]
    pub fn has_work(&self, work: SyscallWork) -> bool {
        self.work.load(SeqCst) & work.bits() != 0
    }

    pub(super) fn set_work(&self, work: SyscallWork, has: bool) {
        match has {
            true => self.work.fetch_or(work.bits(), SeqCst),
            false => self.work.fetch_and(!work.bits(), SeqCst),
        };
    }

    /// Has this thread alone exit.
    pub fn kill(&self) {
        self.killed.store(true, SeqCst);
        self.runner.interrupt();
    }

    #[inline]
    pub fn mask(&self) -> SignalSet {
        SignalSet(self.mask.load(SeqCst))
    }

    #[inline]
    pub fn swap_mask(&self, mask: SignalSet) -> SignalSet {
        SignalSet(self.mask.swap(mask.0, SeqCst))
    }

    pub fn transaction(&self) -> Option<Arc<Transaction>> {
        self.transaction.lock().clone()
    }

    pub fn is_member_of(&self, tx: &Transaction) -> bool {
        self.transaction.lock().as_ref().is_some_and(|own| tx.owns(own.id))
    }

    /// Whether it is in a transaction that is not `tx`.
    pub fn is_in_other_than(&self, tx: Option<&Transaction>) -> bool {
        self.transaction.lock().as_ref().is_some_and(|own| !tx.is_some_and(|tx| tx.owns(own.id)))
    }

    #[inline]
    pub fn set_transaction(&self, tx: Option<Arc<Transaction>>) {
        let _dropped_unlocked = core::mem::replace(&mut *self.transaction.lock(), tx);
    }

    pub fn credentials(&self, tx: Option<&Transaction>) -> Arc<Credentials> {
        self.credentials.glance(tx)
    }

    pub fn namespaces(&self, tx: Option<&Transaction>) -> NsProxy {
        self.namespaces.glance(tx)
    }

    /// Of process ids, it gives the one for its children. `None` once it has exited.
    pub fn namespace(&self, tx: Option<&Transaction>, kind: NsKind) -> Option<Arc<dyn Namespace>> {
        match kind {
            NsKind::User => Some(self.credentials(tx).user_ns.shared().clone()),
            NsKind::Mount => Some(self.fs(tx)?.namespace.clone()),
            _ => self.fs(tx).and(self.namespaces(tx).of_kind(kind)),
        }
    }

    /// Whether a party in `tx` may act on it. The thread may have another user in its own transaction, and
    /// either version may be the one that lasts, so `allows` must pass both.
    pub fn permits(&self, tx: Option<&Transaction>, allows: impl Fn(&Credentials) -> bool) -> bool {
        allows(&self.credentials(tx))
            && self.transaction().is_none_or(|own| allows(&self.credentials(Some(&own))))
    }

    pub fn files(&self) -> Option<Arc<FdTable>> {
        self.files.lock().upgrade()
    }

    pub fn shared_fs(&self) -> Option<Arc<SharedFsContext>> {
        self.fs.lock().upgrade()
    }

    pub fn fs(&self, transaction: Option<&escrow_txn::Transaction>) -> Option<Arc<super::FsContext>> {
        self.shared_fs().map(|shared| shared.get(transaction).0)
    }
}
