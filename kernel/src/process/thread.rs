//! What others may see of a thread.

use alloc::sync::{Arc, Weak};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use escrow_sync::SpinLock;
use smallvec::SmallVec;

use super::fs_context::SharedFsContext;
use super::{Credentials, Pid};
use crate::file::{FdTable, Wire};
use crate::process::signal::SignalSet;
use crate::sched::Runner;

pub struct Thread {
    /// A thread that runs `exec` takes over its process's id.
    pub(super) id: AtomicU32,
    pub runner: Arc<Runner>,
    pub(super) killed: AtomicBool,
    mask: AtomicU64,
    /// The id of its transaction, or 0.
    transaction: AtomicU64,
    /// Its class and level, as `ioprio_set` takes them.
    pub disk_priority: AtomicU32,
    pub name: SpinLock<Name>,
    pub awaits: SpinLock<Awaits>,

    // Copies of what its `Caller` holds.
    pub(super) credentials: SpinLock<Arc<Credentials>>,
    pub(super) files: SpinLock<Weak<FdTable>>,
    pub(super) fs: SpinLock<Weak<SharedFsContext>>,
}

/// Padded with NULs, and always ending in one.
#[derive(Clone, Copy, Default)]
pub struct Name(pub [u8; 16]);

/// Who can end a thread's sleep.
#[derive(Clone, Default)]
pub enum Awaits {
    #[default]
    Nobody,
    /// Whoever holds the far end.
    Peer(Wire),
    /// The same, for any one of several, as in `poll`.
    AnyPeer(SmallVec<[Wire; 4]>),
    Children,
    Process(Pid),
    /// The holder of a lock on a file.
    Lock(Pid),
}

impl Name {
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
    pub(super) fn new(id: Pid, credentials: Arc<Credentials>) -> Arc<Self> {
        Arc::new(Self {
            id: AtomicU32::new(id),
            runner: Runner::new(),
            killed: AtomicBool::new(false),
            mask: AtomicU64::new(0),
            transaction: AtomicU64::new(0),
            disk_priority: AtomicU32::new(0),
            name: SpinLock::default(),
            awaits: SpinLock::default(),
            credentials: SpinLock::new(credentials),
            files: SpinLock::default(),
            fs: SpinLock::default(),
        })
    }

    #[inline]
    pub fn id(&self) -> Pid {
        self.id.load(Relaxed)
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

    pub fn transaction(&self) -> u64 {
        self.transaction.load(SeqCst)
    }

    pub fn set_transaction(&self, id: u64) {
        self.transaction.store(id, SeqCst);
    }

    pub fn credentials(&self) -> Arc<Credentials> {
        self.credentials.lock().clone()
    }

    pub fn files(&self) -> Option<Arc<FdTable>> {
        self.files.lock().upgrade()
    }

    pub fn fs(&self, transaction: Option<&escrow_txn::Transaction>) -> Option<Arc<super::FsContext>> {
        let shared = self.fs.lock().upgrade();
        shared.map(|shared| shared.get(transaction).0)
    }
}
