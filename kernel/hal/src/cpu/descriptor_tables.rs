//! The descriptor tables and the system-call MSRs.
//!
//! Selectors have Linux's values. There is no 32-bit code segment and no LDT, so a program cannot
//! leave 64-bit mode.

use alloc::boxed::Box;

use spin::Once;
use x86_64::instructions::segmentation::{CS, SS, Segment};
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::registers::model_specific::{LStar, SFMask, Star};
use x86_64::registers::rflags::RFlags;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, DescriptorFlags, GlobalDescriptorTable, SegmentSelector};
use x86_64::structures::idt::Entry;
use x86_64::structures::tss::TaskStateSegment;
use x86_64::{PrivilegeLevel, VirtAddr};

use super::interrupts::{self, BREAKPOINT, DEBUG, DOUBLE_FAULT, MACHINE_CHECK, NMI};
use crate::memory::Stack;

const KERNEL_CODE: u16 = 0x10;
const KERNEL_DATA: u16 = 0x18;
pub const USER_DATA: u16 = 0x2b;
pub const USER_CODE: u16 = 0x33;

/// These can strike while the stack pointer is bad or is still the program's. Each gets its own stack,
/// of this many pages.
const OWN_STACKS: [(u8, usize); 4] = [(DEBUG, 1), (NMI, 1), (DOUBLE_FAULT, 3), (MACHINE_CHECK, 3)];

static IDT: Once<Box<[Entry<()>]>> = Once::new();

/// One CPU's tables.
pub struct Tables {
    gdt: GlobalDescriptorTable<9>,
    tss: SegmentSelector,
}

impl Tables {
    pub fn new() -> &'static Self {
        let tss = Box::leak(Box::new(TaskStateSegment::new()));
        // A trap from user mode only passes through this stack, on its way to the task's.
        tss.privilege_stack_table[0] = VirtAddr::new(Stack::permanent(1));
        for (index, (_, pages)) in OWN_STACKS.into_iter().enumerate() {
            tss.interrupt_stack_table[index] = VirtAddr::new(Stack::permanent(pages));
        }
        let mut gdt = GlobalDescriptorTable::from_raw_entries(&[
            0,
            0,
            DescriptorFlags::KERNEL_CODE64.bits(),
            DescriptorFlags::KERNEL_DATA.bits(),
            0,
            DescriptorFlags::USER_DATA.bits(),
            DescriptorFlags::USER_CODE64.bits(),
        ]);
        let tss = gdt.append(Descriptor::tss_segment(tss));
        Box::leak(Box::new(Self { gdt, tss }))
    }

    /// # Safety
    /// Called once, by the CPU that these tables are for, while it starts.
    pub unsafe fn load(&'static self) {
        self.gdt.load();
        // SAFETY: the selectors match the table just loaded, and the interrupt table lives for ever.
        unsafe {
            CS::set_reg(SegmentSelector(KERNEL_CODE));
            SS::set_reg(SegmentSelector(KERNEL_DATA));
            load_tss(self.tss);
            let idt = &**IDT.call_once(|| (0..=u8::MAX).map(gate).collect());
            let (base, limit) = (VirtAddr::from_ptr(idt.as_ptr()), size_of_val(idt) as u16 - 1);
            lidt(&DescriptorTablePointer { base, limit });
            Star::write_raw(USER_DATA - 8, KERNEL_CODE);
        }
        LStar::write(VirtAddr::new(interrupts::syscall_address()));
        SFMask::write(
            RFlags::INTERRUPT_FLAG
                | RFlags::TRAP_FLAG
                | RFlags::DIRECTION_FLAG
                | RFlags::ALIGNMENT_CHECK
                | RFlags::NESTED_TASK,
        );
    }
}

fn gate(vector: u8) -> Entry<()> {
    let mut gate = Entry::missing();
    // SAFETY: the address is this vector's entry code, and each stack index has a stack of its own.
    unsafe {
        let options = gate.set_handler_addr(VirtAddr::new(interrupts::entry_address(vector)));
        if let Some(index) = OWN_STACKS.iter().position(|&(owner, _)| owner == vector) {
            options.set_stack_index(index as u16);
        }
        if vector == BREAKPOINT {
            options.set_privilege_level(PrivilegeLevel::Ring3);
        }
    }
    gate
}
