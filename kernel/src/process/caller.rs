//! A thread as it sees itself, while it makes a call.

use alloc::sync::Arc;
use core::cell::{Cell, OnceCell};
use core::ops::Deref;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Flags;
use escrow_hal::time;
use escrow_hal::user::Registers;
use escrow_sync::{Ref, WaitQueue, Woken};
use escrow_txn::{Actor, Party, Transaction, TxId};
use escrow_vfs::{Context, Handle, Inode, VfsTransaction};

use super::fork::Vfork;
use super::fs_context::SharedFsContext;
use super::namespace::mount::MntNamespace;
use super::namespace::{IdKind, NsProxy};
use super::sem_undo::SemUndo;
use super::traps::LastTrap;
use super::{Awaits, Credentials, FsContext, INIT, Pid, Process, Resource, Thread, ptrace, signal, table};
use crate::file::{Fd, FdTable, OpenFile};
use crate::mm::quota::Quota;
use crate::mm::{AddressSpace, Current, ExecLayout, MemPolicy};
use crate::process::signal::{InterruptedCall, SignalSet, SignalStack};
use crate::tx::{History, Membership, TxGroup};
use crate::{Result, system};

pub struct Caller {
    pub thread: Arc<Thread>,
    pub process: Arc<Process>,
    pub registers: Registers,
    pub space: Arc<AddressSpace>,
    pub files: Arc<FdTable>,
    pub credentials: Arc<Credentials>,
    pub namespaces: NsProxy,
    /// That of [`Credentials::account`].
    pub quota: OnceCell<Quota>,
    pub fs: Arc<FsContext>,
    pub(super) shared_fs: Arc<SharedFsContext>,
    pub(super) fs_generation: Option<u64>,
    pub registered: Registered,
    pub sem_undo: OnceCell<Arc<SemUndo>>,
    pub membership: Option<Membership>,
    pub history: History,

    /// The instruction of its last page fault, until its next interrupt.
    pub(super) faulted_at: u64,
    /// The call that a signal has just cut short.
    pub interrupted: Option<InterruptedCall>,
    /// When that call was to time out, should it be made again.
    pub resumed_deadline: Cell<Option<u64>>,
    /// The mask from before that call, if it waited under another.
    pub mask_to_restore: Option<SignalSet>,
    pub(super) last_trap: LastTrap,
    pub(super) stepping: ptrace::Stepping,
    /// Dropping it lets the parent go on.
    pub vfork: Option<Vfork>,
}

/// Addresses and wishes that the thread has told the kernel about.
#[derive(Clone, Copy, Default)]
pub struct Registered {
    /// Cleared, and woken as a futex, when it exits.
    pub clear_child_tid: u64,
    pub robust_list: u64,
    pub signal_stack: SignalStack,
    pub mempolicy: MemPolicy,
    pub rseq: super::rseq::Rseq,
}

/// Says who can wake the thread, until it is dropped.
pub struct Awaiting<'a>(&'a Thread);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        *self.0.awaits.lock() = Awaits::Nobody;
    }
}

impl Caller {
    /// Process 1, with no program yet.
    pub fn first(root: Handle) -> Result<Self> {
        let (namespace, root) = MntNamespace::initial(&root)?;
        let fs = Arc::new(FsContext { directory: root.clone(), root, umask: 0o022, namespace });
        Self::of_root(fs).inspect(|first| table::add(&first.process, &first.thread))
    }

    /// A process that the kernel starts, in the root of process 1. It has no program, and is not yet in the table.
    pub fn helper() -> Result<Self> {
        let fs = table::process(INIT).and_then(|init| init.leader().fs(None)).ok_or(Errno::ESRCH)?;
        Self::of_root(Arc::new(FsContext {
            directory: fs.root.clone(),
            umask: 0o022,
            ..FsContext::clone(&fs)
        }))
    }

    fn of_root(fs: Arc<FsContext>) -> Result<Self> {
        let thread = Thread::new((table::reserve_id(None)?, None), None, None, Default::default());
        let space = AddressSpace::new(ExecLayout::default())?;
        let process = Arc::new(Process::init(thread.clone(), space.clone()));
        Ok(Self::new(thread, process, space, FdTable::empty(), SharedFsContext::new(fs, None)))
    }

    pub(super) fn new(
        thread: Arc<Thread>,
        process: Arc<Process>,
        space: Arc<AddressSpace>,
        files: Arc<FdTable>,
        shared_fs: Arc<SharedFsContext>,
    ) -> Self {
        *thread.files.lock() = Arc::downgrade(&files);
        *thread.fs.lock() = Arc::downgrade(&shared_fs);
        thread.runner.set_page_table(Some(space.page_table.clone()));
        let (fs, fs_generation) = shared_fs.get(None);
        Self {
            credentials: thread.credentials(None),
            namespaces: thread.namespaces(None),
            quota: OnceCell::new(),
            thread,
            process,
            registers: Registers::default(),
            space,
            files,
            fs,
            shared_fs,
            fs_generation,
            registered: Registered::default(),
            sem_undo: OnceCell::new(),
            membership: None,
            history: History::default(),
            faulted_at: 0,
            interrupted: None,
            resumed_deadline: Cell::new(None),
            mask_to_restore: None,
            last_trap: LastTrap::default(),
            stepping: Default::default(),
            vfork: None,
        }
    }

    #[inline]
    pub fn party(&self) -> Party {
        let nice = self.thread.runner.nice.load(Relaxed);
        Party { pid: self.process.pid, thread: self.thread.id(), user: self.credentials.account(), nice }
    }

    /// The file that `fd` leads to. `EBADF` also for a descriptor that only names its file.
    #[inline]
    pub fn file(&self, fd: Fd) -> Result<Arc<OpenFile>> {
        let file = self.file_or_path(fd)?;
        if file.is_path() { Err(Errno::EBADF) } else { Ok(file) }
    }

    #[inline]
    pub fn file_or_path(&self, fd: Fd) -> Result<Arc<OpenFile>> {
        self.files.get(|| self.tx(), fd)
    }

    /// Brings `fs` up to date.
    #[inline]
    pub fn refresh_fs(&mut self) {
        if self.fs_generation != Some(self.shared_fs.generation()) {
            (self.fs, self.fs_generation) = self.shared_fs.get(self.tx());
        }
    }

    pub fn update_fs<R>(&mut self, change: impl Fn(&mut FsContext) -> R) -> Result<R> {
        self.shared_fs.update(self.actor(), change).inspect(|_| self.refresh_fs())
    }

    /// The transaction that its calls go into, with its members. Only folders from `tx` up use this.
    #[inline]
    pub fn tx_group(&self) -> Option<&Arc<TxGroup>> {
        self.membership.as_ref().filter(|own| !own.is_cancelled()).map(|own| &own.group)
    }

    /// Its transaction has been rolled back, and it has yet to call `xend` or `xabort`.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.membership.as_ref().is_some_and(Membership::is_cancelled)
    }

    #[inline]
    pub fn transaction_needs_attention(&self) -> bool {
        self.membership.as_ref().is_some_and(Membership::needs_attention)
    }

    pub fn must_pause_for_commit(&self) -> bool {
        self.membership.as_ref().is_some_and(Membership::must_pause_for_commit)
    }

    /// Whether its transaction has left the data of `inode` outside.
    #[inline]
    pub fn keeps_outside(&self, inode: &Ref<Inode>) -> bool {
        self.membership.as_ref().is_some_and(|own| own.keeps_outside(inode))
    }

    /// It has taken input from outside that an abort will not put back.
    pub fn note_consumed_input(&self) {
        self.tx_group().inspect(|own| own.note_consumed_input());
    }

    #[inline]
    pub fn vfs_tx(&self) -> Option<&Arc<VfsTransaction>> {
        self.tx_group().map(|own| &own.vfs_tx)
    }

    /// The transaction that its calls go into.
    #[inline]
    pub fn tx(&self) -> Option<&Transaction> {
        self.tx_group().map(|own| &*own.vfs_tx.transaction)
    }

    #[inline]
    pub fn tx_id(&self) -> Option<TxId> {
        self.tx().map(|own| own.id)
    }

    /// Those that its transaction began with, even once it is cancelled.
    #[inline]
    pub fn tx_flags(&self) -> Flags {
        self.membership.as_ref().map_or(Flags::empty(), |own| own.group.flags)
    }

    pub fn personality(&self) -> super::Personality {
        self.process.attributes.peek(self.tx(), |own| own.personality)
    }

    /// Its soft limit.
    #[inline]
    pub fn limit(&self, resource: Resource) -> u64 {
        self.process.limits.soft(self.tx(), resource)
    }

    /// Who it is to the contention manager.
    #[inline]
    pub fn actor(&self) -> Actor<'_> {
        Actor {
            party: self.party(),
            member_of: self.tx_group().map(|own| &own.vfs_tx.transaction),
            live: false,
        }
    }

    #[inline]
    pub fn context(&self) -> Context<'_> {
        Context {
            vfs: system::vfs(),
            party: self.party(),
            credentials: self.credentials.for_files(),
            root: &self.fs.root,
            vfs_tx: self.vfs_tx().map(|own| &**own),
            live: false,
            confinement: Default::default(),
        }
    }

    /// No fault pays for the peak. It is sampled at each interrupt, and before the memory is given up or reported.
    pub fn sample_resident_size(&self) {
        self.thread.runner.peak_pages.raise_to(self.space.resident_pages() as u64);
    }

    /// The caller must be the running thread, and its process's only one.
    pub fn set_space(&mut self, space: Arc<AddressSpace>) {
        self.sample_resident_size();
        self.thread.runner.set_page_table(Some(space.page_table.clone()));
        space.page_table.activate();
        *self.process.space.lock() = Some(space.clone());
        self.space = space;
    }

    /// Gives the old table.
    pub fn set_files(&mut self, files: Arc<FdTable>) -> Arc<FdTable> {
        *self.thread.files.lock() = Arc::downgrade(&files);
        core::mem::replace(&mut self.files, files)
    }

    /// Gives the old context.
    pub fn set_shared_fs(&mut self, shared: Arc<SharedFsContext>) -> Arc<SharedFsContext> {
        *self.thread.fs.lock() = Arc::downgrade(&shared);
        (self.fs, self.fs_generation) = shared.get(self.tx());
        core::mem::replace(&mut self.shared_fs, shared)
    }

    /// Brings `credentials` up to date.
    pub fn refresh_credentials(&mut self) {
        let credentials = self.thread.credentials(self.tx());
        if credentials.account() != self.credentials.account() {
            self.quota.take();
        }
        self.credentials = credentials;
    }

    /// Brings `namespaces` up to date.
    pub fn refresh_namespaces(&mut self) {
        self.namespaces = self.thread.namespaces(self.tx());
    }

    /// The kernel's id for a thread, process, group or session that its program names. Zero stays zero.
    #[inline]
    pub fn pid_from_user(&self, number: Pid) -> Result<Pid> {
        self.process.pid_view().kernel_id(number)
    }

    /// What its program knows `pid` as, or zero.
    #[inline]
    pub fn pid_to_user(&self, pid: Pid) -> Pid {
        self.process.pid_view().number(pid)
    }

    /// What its program knows its process as.
    #[inline]
    pub fn own_pid(&self) -> Pid {
        self.process.numbers.as_ref().map_or(self.process.pid, |numbers| numbers.own())
    }

    #[inline]
    pub fn own_tid(&self) -> Pid {
        let (id, is_leader) = (self.thread.id(), self.thread.id() == self.process.pid);
        let numbers = if is_leader { &self.process.numbers } else { &self.thread.numbers };
        numbers.as_ref().map_or(id, |numbers| numbers.own())
    }

    #[inline]
    pub fn uid_from_user(&self, id: u32) -> Result<u32> {
        self.credentials.user_ns.id_from_user(IdKind::User, id)
    }

    #[inline]
    pub fn gid_from_user(&self, id: u32) -> Result<u32> {
        self.credentials.user_ns.id_from_user(IdKind::Group, id)
    }

    #[inline]
    pub fn uid_to_user(&self, id: u32) -> u32 {
        self.credentials.user_ns.id_to_user(IdKind::User, id)
    }

    #[inline]
    pub fn gid_to_user(&self, id: u32) -> u32 {
        self.credentials.user_ns.id_to_user(IdKind::Group, id)
    }

    pub fn is_dying(&self) -> bool {
        self.thread.killed.load(SeqCst)
            || self.process.exit_status().is_some()
            || self.membership.as_ref().is_some_and(Membership::is_dying)
    }

    pub fn awaiting(&self, awaits: Awaits) -> Awaiting<'_> {
        *self.thread.awaits.lock() = awaits;
        Awaiting(&self.thread)
    }

    /// Sleeps until `ready` gives a value, `deadline` passes, or the thread has something to see to.
    pub fn wait<T>(
        &self,
        queue: &WaitQueue,
        deadline: Option<u64>,
        mut ready: impl FnMut() -> Option<T>,
    ) -> core::result::Result<T, Woken> {
        loop {
            match queue.wait_interruptible(deadline, &mut ready) {
                Err(Woken::Interrupted) if !self.must_attend() => {}
                Err(Woken::Interrupted) => {
                    self.resumed_deadline.set(deadline);
                    return Err(Woken::Interrupted);
                }
                outcome => return outcome,
            }
        }
    }

    /// When a call that may take `nanos` must end. One that is made again keeps its first deadline.
    pub fn deadline_after(&self, nanos: u64) -> u64 {
        self.resumed_deadline.take().unwrap_or_else(|| time::now().saturating_add(nanos))
    }

    /// Clears a false alarm: a signal that another thread took, or that must wait for a transaction.
    pub fn must_attend(&self) -> bool {
        self.thread.runner.set_attention(false);
        let must = self.is_dying()
            || self.transaction_needs_attention()
            || self.process.cgroup.is_frozen()
            || signal::is_due(self)
            || ptrace::must_trap(self);
        if must {
            self.thread.runner.set_attention(true);
        }
        must
    }
}

/// Its memory is reached through `mm`, as in `caller.read(pointer)` and `caller.charge(bytes, errno)`.
impl Deref for Caller {
    type Target = dyn Current;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self
    }
}

impl Current for Caller {
    fn address_space(&self) -> &AddressSpace {
        &self.space
    }

    fn vfs_context(&self) -> Context<'_> {
        self.context()
    }

    /// A store to a shared file passes no call table, so here a cancelled transaction must still count.
    fn vfs_context_for_faults(&self) -> Context<'_> {
        Context { vfs_tx: self.membership.as_ref().map(|own| &*own.group.vfs_tx), ..self.context() }
    }

    fn stack_limit(&self) -> u64 {
        self.limit(Resource::STACK)
    }

    fn mempolicy(&self) -> MemPolicy {
        self.registered.mempolicy
    }

    fn real_user(&self) -> u32 {
        self.credentials.account()
    }

    #[inline]
    fn quota_slot(&self) -> &OnceCell<Quota> {
        &self.quota
    }

    fn is_init(&self) -> bool {
        self.process.pid == INIT
    }

    fn is_dying(&self) -> bool {
        Self::is_dying(self)
    }

    fn is_cancelled(&self) -> bool {
        Self::is_cancelled(self)
    }
}
