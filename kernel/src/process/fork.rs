//! `fork` and `clone`. A process or thread that a member creates is a member too.

use alloc::sync::Arc;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use escrow_abi::Errno;
use escrow_hal::task::{self, FpuState};
use escrow_sync::WaitQueue;
use linux_raw_sys::general as linux;

use super::fs_context::SharedFsContext;
use super::namespace::pid::Numbers;
use super::namespace::{NsSet, PidNamespace};
use super::{Awaits, Caller, Pid, Resource, Thread, cgroup, namespace, ptrace, table};
use crate::Result;
use crate::file::{fd_table, pidfd};
use crate::mm::no_memory;
use crate::mm::uaccess::Pointer;
use crate::process::signal::Signal;
use crate::tx;

/// About what a new process takes at once, with its kernel stack.
const THREAD_BYTES: usize = 160 << 10;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct CloneFlags: u64 {
        const VM = linux::CLONE_VM as u64;
        const FS = linux::CLONE_FS as u64;
        const FILES = linux::CLONE_FILES as u64;
        const SIGHAND = linux::CLONE_SIGHAND as u64;
        const VFORK = linux::CLONE_VFORK as u64;
        const PARENT = linux::CLONE_PARENT as u64;
        const THREAD = linux::CLONE_THREAD as u64;
        const NEWNS = linux::CLONE_NEWNS as u64;
        const NEWUSER = linux::CLONE_NEWUSER as u64;
        const NEWPID = linux::CLONE_NEWPID as u64;
        const NEWIPC = linux::CLONE_NEWIPC as u64;
        const NAMESPACES = namespace::ALL_FLAGS as u64;
        const SYSVSEM = linux::CLONE_SYSVSEM as u64;
        const SETTLS = linux::CLONE_SETTLS as u64;
        const PARENT_SETTID = linux::CLONE_PARENT_SETTID as u64;
        const CHILD_SETTID = linux::CLONE_CHILD_SETTID as u64;
        const CHILD_CLEARTID = linux::CLONE_CHILD_CLEARTID as u64;
        const CLEAR_SIGHAND = linux::CLONE_CLEAR_SIGHAND;
        const PIDFD = linux::CLONE_PIDFD as u64;
        const INTO_CGROUP = linux::CLONE_INTO_CGROUP;
        const PTRACE = linux::CLONE_PTRACE as u64;
        const UNTRACED = linux::CLONE_UNTRACED as u64;
        /// Linux too ignores the first, and there is no I/O scheduling.
        const NO_EFFECT = (linux::CLONE_DETACHED | linux::CLONE_IO) as u64;
    }
}

#[derive(Default)]
pub struct CloneArgs {
    pub flags: CloneFlags,
    pub exit_signal: Option<Signal>,
    /// Zero keeps the caller's.
    pub stack_pointer: u64,
    pub tls: u64,
    pub parent_tid: u64,
    pub child_tid: u64,
    pub pidfd: u64,
    pub cgroup: Option<cgroup::Placement>,
}

/// A child's hold on the parent whose memory it borrows.
pub struct Vfork(Arc<VforkDone>);

#[derive(Default)]
struct VforkDone {
    is_done: AtomicBool,
    events: WaitQueue,
}

impl Drop for Vfork {
    fn drop(&mut self) {
        self.0.is_done.store(true, SeqCst);
        self.0.events.wake_all();
    }
}

pub fn clone_task(caller: &mut Caller, args: CloneArgs) -> Result<Pid> {
    let has = |flag| args.flags.contains(flag);
    if has(CloneFlags::THREAD) != has(CloneFlags::SIGHAND)
        || has(CloneFlags::SIGHAND) && (!has(CloneFlags::VM) || has(CloneFlags::CLEAR_SIGHAND))
        || args.flags.intersects(CloneFlags::NEWNS | CloneFlags::NEWUSER) && has(CloneFlags::FS)
        || has(CloneFlags::THREAD) && would_part_threads(caller, args.flags)
        || has(CloneFlags::NEWIPC) && has(CloneFlags::SYSVSEM)
        || has(CloneFlags::PIDFD)
            && args.flags.bits() & u64::from(linux::CLONE_THREAD | linux::CLONE_DETACHED) != 0
        || has(CloneFlags::PIDFD | CloneFlags::PARENT_SETTID) && args.pidfd == args.parent_tid
        || has(CloneFlags::PARENT) && caller.process.is_init()
    {
        return Err(Errno::EINVAL);
    }
    caller.require_memory(THREAD_BYTES)?;
    let mut traced = ptrace::for_child(caller, &args)?;
    let mut child = copy_process(caller, &args)?;
    if !has(CloneFlags::THREAD) {
        cgroup::place_child(caller, &child, args.cgroup.as_ref())?;
    }
    let done = has(CloneFlags::VFORK).then(Arc::<VforkDone>::default);
    child.vfork = done.clone().map(Vfork);

    let (process, thread, id) = (child.process.clone(), child.thread.clone(), child.thread.id());
    let admission = cgroup::admit_task(caller.tx(), &caller.process, &process)?;
    let number = caller.pid_to_user(id);
    let (fpu, gs_base, may_fail) = (FpuState::save(), task::gs_base(), task::may_fail());
    let fs_base = if has(CloneFlags::SETTLS) { args.tls } else { task::fs_base() };
    let child_tid = Pointer::new(if has(CloneFlags::CHILD_SETTID) { args.child_tid } else { 0 });
    let body = move || {
        fpu.load();
        task::set_fs_base(fs_base);
        task::set_gs_base(gs_base);
        task::set_may_fail(may_fail);
        // Linux too ignores a bad address, here and in the parent.
        let _ = child.write_unless_null(child_tid, &child.own_tid());
        super::entry::run(child);
    };
    let pidfd =
        has(CloneFlags::PIDFD).then(|| pidfd::open_for_child(caller, &process, args.pidfd)).transpose()?;
    thread
        .runner
        .prepare(body)
        .map_err(no_memory)
        .inspect_err(|_| _ = pidfd.map(|fd| fd_table::close(caller, fd)))?;
    if has(CloneFlags::PARENT_SETTID) {
        let _ = caller.write(Pointer::new(args.parent_tid), &number);
    }
    if let Some(transaction) = caller.tx_group() {
        transaction.admit_newborn(&process, &thread);
    }
    table::add(&process, &thread);
    drop(admission);
    super::seccomp::inherit(caller, &thread);
    traced.iter_mut().for_each(|bond| bond.attach(caller, (process.clone(), thread.clone())));
    namespace::init::note_fork(&process);
    // An `exec` that ended the other threads before this one was listed has missed it.
    if has(CloneFlags::THREAD) && caller.thread.killed.load(SeqCst) {
        thread.kill();
    }
    thread.runner.set_attention(true);
    thread.runner.start();
    if let Some(bond) = traced {
        bond.announce(caller, id);
    }
    if let Some(done) = done {
        wait_for_vfork_done(caller, &done, id);
        ptrace::vfork_done(caller, id);
    }
    Ok(number)
}

/// The threads of a process share their namespaces of users and of process ids.
fn would_part_threads(caller: &Caller, flags: CloneFlags) -> bool {
    let for_children = caller.namespaces.unless_initial::<PidNamespace>().map(PidNamespace::view);
    flags.intersects(CloneFlags::NEWUSER | CloneFlags::NEWPID)
        || for_children.unwrap_or_default() != caller.process.pid_view()
}

fn copy_process(caller: &Caller, args: &CloneArgs) -> Result<Caller> {
    let has = |flag| args.flags.contains(flag);
    let NsSet { credentials, namespaces, fs: in_new_namespace } =
        NsSet::with_new(caller, args.flags.bits() as u32)?;
    let user = credentials.account();
    let quota = (user != 0).then(|| (user, caller.limit(Resource::NPROC)));
    let id = table::reserve_id(quota)?;
    let numbers = match namespaces.unless_initial::<PidNamespace>() {
        Some(_) => Some(Numbers::new(id, namespaces.share(), caller.actor().member_of)?),
        None => None,
    };
    let thread = Thread::new((id, numbers), Some(&caller.thread), caller.tx(), (credentials, namespaces));
    if has(CloneFlags::VM) && !has(CloneFlags::VFORK) {
        caller.space.expect_threads();
    }
    let space = if has(CloneFlags::VM) { caller.space.clone() } else { caller.space.fork()? };
    let files = if has(CloneFlags::FILES) {
        caller.files.clone()
    } else {
        caller.files.copy(caller.tx(), fd_table::charge_for_copy(caller)?)
    };
    let fs = if has(CloneFlags::FS) {
        caller.shared_fs.clone()
    } else {
        SharedFsContext::new(in_new_namespace.unwrap_or_else(|| caller.fs.clone()), caller.tx_id())
    };
    let process = if has(CloneFlags::THREAD) {
        caller.process.clone()
    } else {
        Arc::new(caller.process.fork(caller.tx(), args, thread.clone(), space.clone()))
    };
    if !has(CloneFlags::THREAD) && has(CloneFlags::VM) {
        process.shares_memory.store(true, Relaxed);
        caller.process.shares_memory.fetch_or(!has(CloneFlags::VFORK), Relaxed);
    }

    let mut child = Caller::new(thread, process, space, files, fs);
    child.registers = caller.registers;
    child.registers.rax = 0;
    child.registered.mempolicy = caller.registered.mempolicy;
    if args.stack_pointer != 0 {
        child.registers.rsp = args.stack_pointer;
    }
    if !has(CloneFlags::VM) {
        child.registered.rseq = caller.registered.rseq.for_child();
    }
    if has(CloneFlags::SYSVSEM) {
        child.sem_undo = caller.sem_undo.get_or_init(Arc::default).clone().into();
    }
    if has(CloneFlags::CHILD_CLEARTID) {
        child.registered.clear_child_tid = args.child_tid;
    }
    if !has(CloneFlags::VM) || has(CloneFlags::VFORK) {
        child.registered.signal_stack = caller.registered.signal_stack;
    }
    child.membership = tx::membership_for_child(caller);
    Ok(child)
}

/// No handler may run meanwhile, since the child is using the stack.
fn wait_for_vfork_done(caller: &mut Caller, done: &VforkDone, child: Pid) {
    let is_over = |caller: &Caller| done.is_done.load(SeqCst) || caller.is_dying();
    while !is_over(caller) {
        let awaiting = caller.awaiting(Awaits::Process(child));
        if caller.process.cgroup.is_frozen() {
            cgroup::update(&caller.process);
        }
        done.events.wait(|| (is_over(caller) || caller.must_pause_for_commit()).then_some(()));
        drop(awaiting);
        if caller.must_pause_for_commit() {
            tx::pause_for_commit(caller);
        }
    }
}
