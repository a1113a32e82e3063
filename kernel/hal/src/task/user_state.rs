//! The part of a program's state that stays in the CPU during a trap: the FPU, the segments and the breakpoints.
//!
//! It is loaded on the way to user mode and saved when the task suspends. So a task that stays in the
//! kernel pays nothing, and one that comes back to a CPU that still holds its state loads nothing.

use core::arch::asm;

use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{DS, ES, FS, GS, Segment};
use x86_64::registers::model_specific::{FsBase, KernelGsBase};

use super::{FpuState, running};
use crate::cpu::{self, percpu};
use crate::user::DebugRegisters;

pub struct UserState {
    pub fpu: FpuState,
    fs_base: VirtAddr,
    gs_base: VirtAddr,
    selectors: [u16; 4],
    debug: DebugRegisters,
    /// The CPU that last loaded this state, unless it has been changed since.
    loaded_on: Option<usize>,
}

fn selectors() -> [u16; 4] {
    [DS::get_reg().0, ES::get_reg().0, FS::get_reg().0, GS::get_reg().0]
}

impl UserState {
    pub fn initial() -> Self {
        let zero = VirtAddr::zero();
        Self {
            fpu: FpuState::initial(),
            fs_base: zero,
            gs_base: zero,
            selectors: [0; 4],
            debug: DebugRegisters::default(),
            loaded_on: None,
        }
    }

    fn read_registers(&mut self) {
        self.fpu.read_registers();
        // A program changes a base by loading a selector, so the saved ones may be out of date.
        self.fs_base = FsBase::read();
        self.gs_base = KernelGsBase::read();
        self.selectors = selectors();
    }

    fn write_registers(&self) {
        self.fpu.write_registers();
        if self.selectors != selectors() {
            let [ds, es, fs, gs] = self.selectors;
            // SAFETY: a program loaded these from a table that never changes, so they cannot fault.
            // The swaps keep the kernel's GS base out of harm's way.
            unsafe {
                asm!(
                    "mov ds, {:x}", "mov es, {:x}", "mov fs, {:x}", "swapgs", "mov gs, {:x}", "swapgs",
                    in(reg) ds, in(reg) es, in(reg) fs, in(reg) gs, options(nostack, preserves_flags),
                );
            }
        }
        if percpu::get().task.has_breakpoints.replace(self.debug.are_enabled()) || self.debug.are_enabled() {
            self.debug.write();
        }
        FsBase::write(self.fs_base);
        KernelGsBase::write(self.gs_base);
    }
}

/// Puts the running task's state in the registers.
#[inline]
pub fn make_live() {
    if !percpu::get().task.is_live.get() {
        load();
    }
}

#[inline(never)]
fn load() {
    let (local, context, cpu) = (&percpu::get().task, running(), cpu::id());
    // SAFETY: a running task has its context to itself.
    let state = unsafe { &mut (*context).user };
    let (last_task, last_cpu) = (local.last_loaded.replace(context), state.loaded_on.replace(cpu));
    if last_task != context || last_cpu != Some(cpu) {
        state.write_registers();
    }
    local.is_live.set(true);
}

#[inline]
pub fn save_if_live() {
    if percpu::get().task.is_live.replace(false) {
        // SAFETY: a running task has its context to itself.
        unsafe { (*running()).user.read_registers() }
    }
}

pub fn inspect<T>(look: impl FnOnce(&UserState) -> T) -> T {
    save_if_live();
    // SAFETY: a running task has its context to itself.
    look(unsafe { &(*running()).user })
}

pub fn change(edit: impl FnOnce(&mut UserState)) {
    save_if_live();
    // SAFETY: a running task has its context to itself.
    let state = unsafe { &mut (*running()).user };
    state.loaded_on = None;
    edit(state);
}

pub fn fs_base() -> u64 {
    inspect(|state| state.fs_base.as_u64())
}

pub fn gs_base() -> u64 {
    inspect(|state| state.gs_base.as_u64())
}

/// An address that is not canonical is made so, by extending its bit 47.
pub fn set_fs_base(address: u64) {
    change(|state| (state.fs_base, state.selectors[2]) = (VirtAddr::new_truncate(address), 0));
}

/// As [`set_fs_base`].
pub fn set_gs_base(address: u64) {
    change(|state| (state.gs_base, state.selectors[3]) = (VirtAddr::new_truncate(address), 0));
}

pub fn debug_registers() -> DebugRegisters {
    // SAFETY: a running task has its context to itself.
    unsafe { (*running()).user.debug }
}

pub fn set_debug_registers(debug: DebugRegisters) {
    if debug_registers() != debug {
        change(|state| state.debug = debug);
    }
}
