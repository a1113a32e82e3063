//! Data that belongs to one CPU, found through the GS base.
//!
//! Only its own CPU touches it, and nothing interrupts it unasked, so a `Cell` is enough. A reference
//! must not be kept across a sleep or a preemption point, after which the task may be on another CPU.

use core::arch::asm;
use core::cell::Cell;
use core::mem::offset_of;

use escrow_sync::PreemptState;
use x86_64::VirtAddr;
use x86_64::registers::model_specific::GsBase;

use super::MAX_CPUS;
use crate::memory::{frames, heap};
use crate::paging::tlb;
use crate::task;

/// All zeros is a valid value.
#[repr(C, align(64))]
pub struct Local {
    pub preempt: PreemptState,
    address: Cell<*const Local>,
    id: Cell<usize>,
    /// While in user mode: where to save the program's registers, and the stack to come back to.
    pub user_registers: Cell<u64>,
    pub kernel_stack: Cell<u64>,
    pub scratch: Cell<u64>,
    pub timer_deadline: Cell<u64>,
    pub task: task::Local,
    pub tlb: tlb::Local,
    pub frames: frames::Cache,
    pub heap: heap::Cache,
}

const _: () = assert!(offset_of!(Local, preempt) == 0, "`escrow_sync` looks for it there");

struct AllCpus([Local; MAX_CPUS]);

// SAFETY: each CPU reaches only its own element.
unsafe impl Sync for AllCpus {}

// SAFETY: every field is an integer, a flag, a raw pointer or an optional `Arc`.
static ALL: AllCpus = unsafe { core::mem::zeroed() };

/// # Safety
/// Called once on each CPU, before anything else, each with its own `id`.
pub unsafe fn install(id: usize) {
    let local = &ALL.0[id];
    local.address.set(local);
    local.id.set(id);
    // SAFETY: the null selector is valid in long mode. Loading it may clear the base, so it comes first.
    unsafe { asm!("mov ds, {0:e}", "mov es, {0:e}", "mov fs, {0:e}", "mov gs, {0:e}", in(reg) 0) };
    GsBase::write(VirtAddr::from_ptr(local));
}

#[inline]
pub fn get() -> &'static Local {
    // SAFETY: `install` stored the address of this CPU's element there.
    unsafe { &*(word::<{ offset_of!(Local, address) }>() as *const Local) }
}

/// The index of this CPU. It holds until the running task suspends.
#[inline]
pub fn id() -> usize {
    word::<{ offset_of!(Local, id) }>()
}

/// For `escrow_sync::machine::cpu`.
// SAFETY: nothing else has this name.
#[unsafe(no_mangle)]
fn escrow_current_cpu() -> usize {
    id()
}

#[inline]
fn word<const OFFSET: usize>() -> usize {
    let value;
    // SAFETY: in the kernel, GS points at this CPU's `Local`. The block is not `pure`, so its result
    // is not reused after a task switch.
    unsafe {
        asm!("mov {}, gs:[{}]", out(reg) value, const OFFSET, options(nostack, readonly, preserves_flags))
    };
    value
}
