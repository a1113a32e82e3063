//! Interrupt vectors and their handlers. A device's interrupt only wakes a wait queue.

use alloc::sync::Arc;
use core::arch::global_asm;
use core::mem::offset_of;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use escrow_sync::{PreemptGuard, WaitQueue};
use spin::Once;
use x86_64::registers::control::Cr2;

use super::percpu::Local;
use super::{apic, descriptor_tables};
use crate::paging::tlb;
use crate::user::{self, Registers};

pub const DEBUG: u8 = 1;
pub const NMI: u8 = 2;
pub const BREAKPOINT: u8 = 3;
pub const DOUBLE_FAULT: u8 = 8;
pub const GENERAL_PROTECTION: u8 = 13;
pub const PAGE_FAULT: u8 = 14;
pub const MACHINE_CHECK: u8 = 18;
pub const FIRST_INTERRUPT: u8 = 32;
const FIRST_DEVICE: u8 = 0x40;
pub const TIMER: u8 = 0xf0;
pub const KICK: u8 = 0xf1;
pub const SHOOTDOWN: u8 = 0xf2;
pub const SPURIOUS: u8 = 0xff;
/// What `escrow_enter_user` returns in place of a vector after `syscall`.
pub const SYSCALL: u64 = 256;

const DEVICE_VECTORS: usize = (TIMER - FIRST_DEVICE) as usize;
const ENTRY_SIZE: u64 = 16;

/// Zero, or one more than the APIC id of the CPU that panicked first.
pub static PANICS: AtomicU32 = AtomicU32::new(0);

static DEVICES: [Once<Arc<WaitQueue>>; DEVICE_VECTORS] = [const { Once::new() }; DEVICE_VECTORS];
static DEVICE_COUNT: AtomicUsize = AtomicUsize::new(0);

global_asm!(
    include_str!("entry.s"),
    user_registers = const offset_of!(Local, user_registers),
    kernel_stack = const offset_of!(Local, kernel_stack),
    scratch = const offset_of!(Local, scratch),
    user_rsp = const offset_of!(Registers, rsp),
    user_rip = const offset_of!(Registers, rip),
    user_rflags = const offset_of!(Registers, rflags),
    user_code = const descriptor_tables::USER_CODE,
    user_data = const descriptor_tables::USER_DATA,
    syscall = const SYSCALL,
    no_debug_status = const user::DebugStatus::CLEAR.0,
    panics = sym PANICS,
    kernel_trap = sym kernel_trap,
    sample = sym crate::profile::sample,
);

#[repr(C)]
pub struct Cause {
    pub vector: u64,
    pub error_code: u64,
}

#[repr(C)]
struct Frame {
    cause: Cause,
    rip: u64,
}

unsafe extern "sysv64" {
    pub fn escrow_enter_user(registers: &mut Registers, by_sysret: bool) -> Cause;
    fn escrow_syscall();
    fn escrow_vectors();
    fn escrow_entry_end();
}

pub fn entry_code() -> Range<u64> {
    escrow_enter_user as *const () as u64..escrow_entry_end as *const () as u64
}

pub fn syscall_address() -> u64 {
    escrow_syscall as *const () as u64
}

pub fn entry_address(vector: u8) -> u64 {
    escrow_vectors as *const () as u64 + u64::from(vector) * ENTRY_SIZE
}

/// A new vector whose interrupts wake `events`, if one is left.
pub fn allocate(events: Arc<WaitQueue>) -> Option<u8> {
    let index = DEVICE_COUNT.fetch_add(1, Relaxed);
    DEVICES.get(index)?.call_once(|| events);
    Some(FIRST_DEVICE + index as u8)
}

/// Handles and acknowledges an interrupt.
pub fn handle(vector: u8) {
    let _preempt = PreemptGuard::new();
    match vector {
        SPURIOUS => return,
        TIMER => super::timer_rang(),
        SHOOTDOWN => tlb::answer(),
        FIRST_DEVICE..TIMER => {
            if let Some(events) = DEVICES[usize::from(vector - FIRST_DEVICE)].get() {
                events.wake_all();
            }
        }
        _ => {}
    }
    apic::acknowledge();
}

extern "sysv64" fn kernel_trap(frame: &mut Frame) {
    let (vector, rip) = (frame.cause.vector as u8, frame.rip);
    if vector >= FIRST_INTERRUPT {
        return handle(vector);
    }
    if let (PAGE_FAULT, Some(recovery)) = (vector, user::recovery_for(rip)) {
        frame.rip = recovery;
        return;
    }
    let (address, error_code) = (Cr2::read_raw(), frame.cause.error_code);
    match vector {
        PAGE_FAULT => panic!("page fault at {rip:#x}, address {address:#x}, error code {error_code:#x}"),
        DOUBLE_FAULT => panic!("double fault at {rip:#x}, address {address:#x}: likely a stack overflow"),
        MACHINE_CHECK => panic!("machine check at {rip:#x}"),
        _ => panic!("exception {vector} at {rip:#x}, error code {error_code:#x}"),
    }
}
