//! Tasks: coroutines with their own stack and their own user-mode state.
//!
//! A CPU's scheduler loop calls [`Task::resume`], and gets the CPU back when the task calls [`suspend`]
//! or ends. By then the task is wholly saved, so another CPU may resume it at once.

mod fpu;
mod user_state;

use alloc::boxed::Box;
use core::arch::naked_asm;
use core::cell::Cell;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};

use escrow_sync::OutOfMemory;
pub use fpu::FpuState;
#[cfg(target_os = "none")]
pub(crate) use fpu::detect_fpu;
use user_state::UserState;
pub(crate) use user_state::make_live;
pub use user_state::{debug_registers, fs_base, gs_base, set_debug_registers, set_fs_base, set_gs_base};

use crate::cpu::percpu;
use crate::memory::Stack;
use crate::paging::tlb;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resumed {
    Suspended,
    Finished,
}

/// Dropping a task that is suspended midway leaks its stack, since what is on it may still be in use.
pub struct Task {
    /// At the top of the stack.
    context: NonNull<Context>,
    stack: ManuallyDrop<Stack>,
}

struct Context {
    /// The stack pointer of whichever side is not running: the task's, or its scheduler's.
    other_side: u64,
    /// `None` once the task has started.
    body: Option<Box<dyn FnOnce() + Send>>,
    is_finished: bool,
    /// It is writing back, so it may take the frames that are kept for that.
    uses_reserve: bool,
    may_fail: bool,
    /// See [`scarce_frames`].
    scarce_frames: usize,
    user: UserState,
}

pub(crate) struct Local {
    /// Null in the scheduler loop.
    running: Cell<*mut Context>,
    /// The task whose user state was last loaded here. Only ever compared.
    last_loaded: Cell<*mut Context>,
    /// Whether the registers hold the running task's user state, newer than its saved copy.
    is_live: Cell<bool>,
    has_breakpoints: Cell<bool>,
}

// SAFETY: the body is `Send`, and nothing on its stack is tied to a CPU while it is suspended.
unsafe impl Send for Task {}

impl Task {
    pub fn new(body: Box<dyn FnOnce() + Send>) -> Result<Task, OutOfMemory> {
        let stack = Stack::new()?;
        // What `switch` pops: six registers and where to go. Then a return address that is never used.
        let first_frame = [0, 0, 0, 0, 0, 0, start as *const () as u64, 0];
        // SAFETY: both lie at the top of a stack that nothing uses yet. `Context` is aligned to 64, which
        // leaves `start` with the alignment that a call would.
        let context = unsafe {
            let context = (stack.top() as *mut Context).sub(1);
            let frame = context.cast::<[u64; 8]>().sub(1);
            frame.write(first_frame);
            let user = UserState::initial();
            context.write(Context {
                other_side: frame as u64,
                body: Some(body),
                is_finished: false,
                uses_reserve: false,
                may_fail: false,
                scarce_frames: 0,
                user,
            });
            NonNull::new_unchecked(context)
        };
        Ok(Self { context, stack: ManuallyDrop::new(stack) })
    }

    /// Runs the task until it suspends or ends. It panics if called from a task.
    pub fn resume(&mut self) -> Resumed {
        let (local, context) = (&percpu::get().task, self.context.as_ptr());
        assert!(local.running.get().is_null(), "only a scheduler loop resumes tasks");
        // SAFETY: `&mut self` means that the task runs nowhere else, and an unfinished one has a frame
        // for `switch`. The scheduler's side never changes CPU, so `local` stays right.
        unsafe {
            if !(*context).is_finished {
                local.running.set(context);
                switch(&raw mut (*context).other_side);
                local.running.set(ptr::null_mut());
                tlb::go_lazy();
            }
            if (*context).is_finished { Resumed::Finished } else { Resumed::Suspended }
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        // SAFETY: the task is not running. Before it starts and after it ends, its stack holds nothing.
        unsafe {
            let context = self.context.as_mut();
            if context.body.take().is_some() || context.is_finished {
                ManuallyDrop::drop(&mut self.stack);
            }
        }
    }
}

/// Gives the CPU back to its scheduler loop. It panics outside a task, or under a `PreemptGuard`.
pub fn suspend() {
    escrow_sync::might_sleep();
    user_state::save_if_live();
    // SAFETY: the scheduler's side is waiting in `resume`.
    escrow_sync::lockdep::across_context_switch(|| unsafe { switch(&raw mut (*running()).other_side) });
}

pub(crate) fn uses_reserve() -> bool {
    // SAFETY: a running task has its context to itself.
    unsafe { percpu::get().task.running.get().as_ref() }.is_some_and(|context| context.uses_reserve)
}

/// How many frames the running task has taken while memory was not plentiful, since it last forgot them.
pub fn scarce_frames() -> usize {
    // SAFETY: a running task has its context to itself.
    unsafe { (*running()).scarce_frames }
}

pub fn forget_scarce_frames() {
    // SAFETY: a running task has its context to itself.
    unsafe { (*running()).scarce_frames = 0 }
}

pub(crate) fn count_scarce_frame() {
    let context = percpu::get().task.running.get();
    if !context.is_null() {
        // SAFETY: a running task has its context to itself.
        unsafe { (*context).scarce_frames += 1 }
    }
}

/// Gives the old value. It panics outside a task.
pub(crate) fn set_uses_reserve(uses: bool) -> bool {
    // SAFETY: a running task has its context to itself.
    unsafe { ptr::replace(&raw mut (*running()).uses_reserve, uses) }
}

pub fn may_fail() -> bool {
    // SAFETY: a running task has its context to itself.
    unsafe { percpu::get().task.running.get().as_ref() }.is_some_and(|context| context.may_fail)
}

/// Exposes the running task to [`fail_alloc`](crate::memory::fail_alloc), or spares it. It panics outside a task.
pub fn set_may_fail(may_fail: bool) {
    // SAFETY: a running task has its context to itself.
    unsafe { (*running()).may_fail = may_fail }
}

#[inline]
fn running() -> *mut Context {
    let context = percpu::get().task.running.get();
    assert!(!context.is_null(), "this can only be done in a task");
    context
}

extern "sysv64" fn start() -> ! {
    let context = running();
    // SAFETY: a running task has its context to itself.
    if let Some(body) = unsafe { (*context).body.take() } {
        body();
    }
    percpu::get().task.is_live.set(false);
    // SAFETY: as above, and the scheduler's side is waiting in `resume`.
    unsafe {
        (*context).is_finished = true;
        switch(&raw mut (*context).other_side);
    }
    unreachable!("a finished task is never resumed")
}

/// Swaps the stack pointer with `other_side`, along with the registers that a call preserves.
///
/// # Safety
/// `other_side` holds a stack pointer left by this function, or a frame laid out like one.
#[unsafe(naked)]
unsafe extern "sysv64" fn switch(other_side: *mut u64) {
    naked_asm!(
        ".irp name, rbp, rbx, r12, r13, r14, r15",
        "push \\name",
        ".endr",
        "mov rax, [rdi]",
        "mov [rdi], rsp",
        "mov rsp, rax",
        ".irp name, r15, r14, r13, r12, rbx, rbp",
        "pop \\name",
        ".endr",
        "ret",
    )
}
