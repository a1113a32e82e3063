//! New processes and threads. Inside a transaction they are born as members.

use alloc::sync::Arc;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_hal::task::{self, FpuState};
use escrow_sync::WaitQueue;
use linux_raw_sys::general as linux;

use super::fs_context::SharedFsContext;
use super::{Awaits, Caller, INIT, Pid, Process, Resource, Thread, table};
use crate::Result;
use crate::mm::no_memory;
use crate::mm::user::Pointer;
use crate::process::signal::Signal;

/// About what a new process takes at once, with its kernel stack.
const THREAD_BYTES: usize = 160 << 10;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Sharing: u64 {
        const MEMORY = linux::CLONE_VM as u64;
        const PLACE = linux::CLONE_FS as u64;
        const FILES = linux::CLONE_FILES as u64;
        const HANDLERS = linux::CLONE_SIGHAND as u64;
        const VFORK = linux::CLONE_VFORK as u64;
        const PARENT = linux::CLONE_PARENT as u64;
        const THREAD = linux::CLONE_THREAD as u64;
        const SET_TLS = linux::CLONE_SETTLS as u64;
        const TELL_PARENT = linux::CLONE_PARENT_SETTID as u64;
        const TELL_CHILD = linux::CLONE_CHILD_SETTID as u64;
        const CLEAR_AT_EXIT = linux::CLONE_CHILD_CLEARTID as u64;
        const RESET_HANDLERS = linux::CLONE_CLEAR_SIGHAND;
        /// These concern tracing, semaphores and I/O scheduling, of which there are none.
        const NO_EFFECT = (linux::CLONE_PTRACE | linux::CLONE_UNTRACED | linux::CLONE_SYSVSEM
            | linux::CLONE_DETACHED | linux::CLONE_IO) as u64;
    }
}

#[derive(Default)]
pub struct Request {
    pub sharing: Sharing,
    pub exit_signal: Option<Signal>,
    /// Zero keeps the caller's.
    pub stack_pointer: u64,
    pub tls: u64,
    pub parent_word: u64,
    pub child_word: u64,
}

/// A child's hold on the parent whose memory it borrows.
pub struct Vfork(Arc<Release>);

#[derive(Default)]
struct Release {
    has_come: AtomicBool,
    events: WaitQueue,
}

impl Drop for Vfork {
    fn drop(&mut self) {
        self.0.has_come.store(true, SeqCst);
        self.0.events.wake_all();
    }
}

impl Caller {
    pub fn spawn(&mut self, request: Request) -> Result<Pid> {
        let has = |flag| request.sharing.contains(flag);
        if has(Sharing::THREAD) != has(Sharing::HANDLERS)
            || has(Sharing::HANDLERS) && (!has(Sharing::MEMORY) || has(Sharing::RESET_HANDLERS))
            || has(Sharing::PARENT) && self.process.pid == INIT
        {
            return Err(Errno::EINVAL);
        }
        self.require_memory(THREAD_BYTES)?;
        let mut child = self.make_child(&request)?;
        let release = has(Sharing::VFORK).then(Arc::<Release>::default);
        child.vfork = release.clone().map(Vfork);

        let (process, thread, id) = (child.process.clone(), child.thread.clone(), child.thread.id());
        let (fpu, gs_base, may_fail) = (FpuState::save(), task::gs_base(), task::may_fail());
        let fs_base = if has(Sharing::SET_TLS) { request.tls } else { task::fs_base() };
        let child_word = Pointer::new(if has(Sharing::TELL_CHILD) { request.child_word } else { 0 });
        let body = move || {
            fpu.load();
            task::set_fs_base(fs_base);
            task::set_gs_base(gs_base);
            task::set_may_fail(may_fail);
            // Linux too ignores a bad address, here and in the parent.
            let _ = child.write_unless_null(child_word, &id);
            child.run();
        };
        thread.runner.prepare(body).map_err(no_memory)?;
        if has(Sharing::TELL_PARENT) {
            let _ = self.write(Pointer::new(request.parent_word), &id);
        }
        if let Some(transaction) = self.transaction() {
            transaction.admit_newborn(&process, &thread);
        }
        table::add(&process, &thread);
        // An `exec` that ended the other threads before this one was listed has missed it.
        if has(Sharing::THREAD) && self.thread.killed.load(SeqCst) {
            thread.kill();
        }
        thread.runner.set_attention(true);
        thread.runner.start();
        if let Some(release) = release {
            self.await_release(&release, id);
        }
        Ok(id)
    }

    fn make_child(&self, request: &Request) -> Result<Self> {
        let has = |flag| request.sharing.contains(flag);
        let user = self.credentials.user.real;
        let quota = (user != 0).then(|| (user, self.process.limits.current(Resource::THREADS)));
        let thread = Thread::new(table::reserve_id(quota)?, self.credentials.clone());
        thread.swap_mask(self.thread.mask());
        *thread.name.lock() = *self.thread.name.lock();
        thread.disk_priority.store(self.thread.disk_priority.load(Relaxed), Relaxed);
        thread.runner.nice.store(self.thread.runner.nice.load(Relaxed), Relaxed);
        thread.runner.affinity.store(self.thread.runner.affinity.load(Relaxed), Relaxed);

        let born_in = self.transaction_id();
        if has(Sharing::MEMORY) && !has(Sharing::VFORK) {
            self.space.expect_threads();
        }
        let space = if has(Sharing::MEMORY) { self.space.clone() } else { self.space.fork()? };
        let files = if has(Sharing::FILES) {
            self.files.clone()
        } else {
            self.files.copy(self.tx(), self.charge_for_descriptors()?)
        };
        let fs = if has(Sharing::PLACE) {
            self.shared_fs.clone()
        } else {
            SharedFsContext::new(self.fs.clone(), self.tx_id())
        };
        let process = if has(Sharing::THREAD) {
            self.process.clone()
        } else {
            Process::new(thread.clone(), Some((&self.process, request)), born_in, space.clone())
        };
        if !has(Sharing::THREAD) && has(Sharing::MEMORY) {
            process.shares_memory.store(true, Relaxed);
            self.process.shares_memory.fetch_or(!has(Sharing::VFORK), Relaxed);
        }
        if !has(Sharing::THREAD) && has(Sharing::PARENT) {
            process.parent.store(self.process.parent(), Relaxed);
        }
        if has(Sharing::RESET_HANDLERS) {
            process.signals.forget_handlers();
        }

        let mut child = Self::new(thread, process, space, files, fs);
        child.registers = self.registers;
        child.registers.rax = 0;
        if request.stack_pointer != 0 {
            child.registers.rsp = request.stack_pointer;
        }
        if has(Sharing::CLEAR_AT_EXIT) {
            child.registered.exit_word = request.child_word;
        }
        if !has(Sharing::MEMORY) || has(Sharing::VFORK) {
            child.registered.signal_stack = self.registered.signal_stack;
        }
        child.membership = self.membership_for_child();
        Ok(child)
    }

    /// No handler may run meanwhile, since the child is using the stack.
    fn await_release(&mut self, release: &Release, child: Pid) {
        let is_over = |caller: &Self| release.has_come.load(SeqCst) || caller.is_dying();
        while !is_over(self) {
            let awaiting = self.awaiting(Awaits::Process(child));
            release.events.wait(|| (is_over(self) || self.must_pause_for_commit()).then_some(()));
            drop(awaiting);
            if self.must_pause_for_commit() {
                self.pause_for_commit();
            }
        }
    }
}
