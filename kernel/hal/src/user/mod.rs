//! Running a program, and reaching its memory. No register values and no addresses can harm the kernel.

mod copy;
mod debug;
mod vdso;

pub(crate) use copy::recovery_for;
pub use copy::{
    Fault, compare_exchange_u32, load_u32, read, read_string, read_to_page, write, write_from_page,
};
pub use debug::{DebugRegisters, DebugStatus};
pub use vdso::Vdso;
use x86_64::VirtAddr;
use x86_64::registers::control::Cr2;
use x86_64::registers::rflags::RFlags;
pub use x86_64::structures::idt::PageFaultErrorCode as PageFaultError;

use crate::cpu::interrupts::{self, Cause, DEBUG, FIRST_INTERRUPT, GENERAL_PROTECTION, PAGE_FAULT, SYSCALL};
use crate::cpu::{features, irqsoff};
use crate::paging::tlb;
use crate::task;

/// The last page of the lower half stays unmapped, so the address after an instruction is canonical.
pub const USER_END: u64 = 0x7fff_ffff_f000;

/// The flags that `popf` lets a program change, and the resume flag.
const PROGRAM_FLAGS: u64 = 0x25_4dd5;
/// Interrupts on, and the bit that is always set.
const FORCED_FLAGS: u64 = 0x202;
/// `sysret` does not restore these faithfully.
const IRET_FLAGS: u64 = RFlags::TRAP_FLAG.bits() | RFlags::RESUME_FLAG.bits();

/// The entry code depends on this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    pub rax: u64,
    pub rbx: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub rbp: u64,
    pub rsp: u64,
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub rip: u64,
    pub rflags: u64,
}

impl Registers {
    /// Those of a call.
    pub fn arguments(&self) -> [u64; 6] {
        [self.rdi, self.rsi, self.rdx, self.r10, self.r8, self.r9]
    }
}

/// Why a program stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    Syscall,
    /// It has been handled and acknowledged.
    Interrupt,
    /// The address may be anywhere, the kernel's half included.
    PageFault {
        address: u64,
        error: PageFaultError,
    },
    Debug(DebugStatus),
    Exception {
        vector: u8,
        error_code: u64,
    },
}

/// Runs the program on the active table until its next trap. It panics outside a task.
#[inline(always)]
pub fn run(registers: &mut Registers) -> Trap {
    registers.rflags = registers.rflags & PROGRAM_FLAGS | FORCED_FLAGS;
    // Returning to such an address would fault in the kernel, and not in the program.
    if VirtAddr::try_new(registers.rip).is_err() {
        return Trap::Exception { vector: GENERAL_PROTECTION, error_code: 0 };
    }
    task::make_live();
    tlb::stop_being_lazy();
    let Registers { rip, rflags, rcx, r11, .. } = *registers;
    let by_sysret = (rcx ^ rip) | (r11 ^ rflags) | (rflags & IRET_FLAGS) == 0;
    // SAFETY: the flags give no privilege, rip is canonical, and the TLB is up to date.
    let cause = irqsoff::around(|| unsafe { interrupts::escrow_enter_user(registers, by_sysret) });
    if cause.vector == SYSCALL { Trap::Syscall } else { other_trap(registers, cause) }
}

fn other_trap(registers: &mut Registers, mut cause: Cause) -> Trap {
    // QEMU 7.2 makes the stack accesses of a program's `iret` and far `ret` as the kernel, which SMAP refuses.
    let blame = PageFaultError::PROTECTION_VIOLATION | PageFaultError::USER_MODE;
    if cause.vector == PAGE_FAULT.into()
        && cause.error_code & blame.bits() == PageFaultError::PROTECTION_VIOLATION.bits()
    {
        // SAFETY: the registers are as the program has just left them.
        let again = || unsafe { interrupts::escrow_enter_user(registers, false) };
        cause = features::without_smap(|| irqsoff::around(again));
    }
    let Cause { vector, error_code } = cause;
    match vector.try_into() {
        Err(_) => Trap::Syscall,
        Ok(PAGE_FAULT) => {
            Trap::PageFault { address: Cr2::read_raw(), error: PageFaultError::from_bits_retain(error_code) }
        }
        Ok(DEBUG) => Trap::Debug(DebugStatus::take()),
        Ok(vector @ FIRST_INTERRUPT..) => {
            interrupts::handle(vector);
            Trap::Interrupt
        }
        Ok(vector) => Trap::Exception { vector, error_code },
    }
}
