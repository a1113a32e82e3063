//! The local APIC: interrupts between CPUs, and the timer. Every CPU reaches its own by the same
//! registers, which are MSRs where x2APIC exists and memory otherwise.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, fence};

use x86_64::instructions::port::Port;
use x86_64::registers::model_specific::Msr;

use super::features::HAS_X2APIC;
use super::interrupts::{SPURIOUS, TIMER};
use super::smp;
use crate::acpi;
use crate::memory::{PAGE, vmalloc};

pub const TIMER_DIVISOR: u64 = 16;

const BASE_MSR: u32 = 0x1b;
const BASE_FIRST_CPU: u64 = 1 << 8;
const BASE_X2APIC: u64 = 1 << 10;
const FIRST_X2APIC_MSR: u32 = 0x800;

const END_OF_INTERRUPT: u32 = 0xb0;
const SPURIOUS_VECTOR: u32 = 0xf0;
const COMMAND: u32 = 0x300;
const COMMAND_TARGET: u32 = 0x310;
const TIMER_VECTOR: u32 = 0x320;
const LEGACY_LINE: u32 = 0x350;
const TIMER_START: u32 = 0x380;
const TIMER_COUNT: u32 = 0x390;
const TIMER_DIVIDE: u32 = 0x3e0;

const SOFTWARE_ENABLE: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
const DIVIDE_BY_16: u32 = 0b11;
const NMI: u32 = 4 << 8;
const INIT: u32 = 5 << 8;
const STARTUP: u32 = 6 << 8;
const ASSERT: u32 = 1 << 14;
const ALL_BUT_SELF: u32 = 3 << 18;

/// Null with x2APIC.
static REGISTERS: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());

/// # Safety
/// Called once, at boot.
pub unsafe fn init() {
    // SAFETY: this masks both legacy interrupt controllers, and maps the page that the MSR names.
    unsafe {
        Port::new(0x21).write(0xff_u8);
        Port::new(0xa1).write(0xff_u8);
        if !HAS_X2APIC.load(Relaxed) {
            let base = Msr::new(BASE_MSR).read() & !(PAGE - 1);
            REGISTERS.store(vmalloc::ioremap(base, PAGE as usize).as_ptr(), Relaxed);
        }
    }
}

/// # Safety
/// Called while this CPU starts, after [`init`] and with its interrupt table loaded.
pub unsafe fn enable() {
    if HAS_X2APIC.load(Relaxed) {
        let mut base = Msr::new(BASE_MSR);
        // SAFETY: the CPU has this mode.
        unsafe { base.write(base.read() | BASE_X2APIC) };
    }
    write(SPURIOUS_VECTOR, SOFTWARE_ENABLE | u32::from(SPURIOUS));
    write(LEGACY_LINE, MASKED);
    write(TIMER_DIVIDE, DIVIDE_BY_16);
    write(TIMER_VECTOR, u32::from(TIMER));
}

fn write(register: u32, value: u32) {
    let registers = REGISTERS.load(Relaxed);
    // SAFETY: callers name a writable register of this CPU's APIC.
    unsafe {
        match registers.is_null() {
            true => Msr::new(FIRST_X2APIC_MSR + register / 16).write(value.into()),
            false => registers.add(register as usize).cast::<u32>().write_volatile(value),
        }
    }
}

pub fn timer_count() -> u32 {
    let registers = REGISTERS.load(Relaxed);
    // SAFETY: reading the count has no effect.
    unsafe {
        match registers.is_null() {
            true => Msr::new(FIRST_X2APIC_MSR + TIMER_COUNT / 16).read() as u32,
            false => registers.add(TIMER_COUNT as usize).cast::<u32>().read_volatile(),
        }
    }
}

/// Zero stops the timer.
pub fn start_timer(ticks: u32) {
    write(TIMER_START, ticks);
}

pub fn acknowledge() {
    write(END_OF_INTERRUPT, 0);
}

/// A virtual APIC takes a command at once, so there is no busy bit to wait for.
fn command(cpu: usize, command: u32) {
    let target = acpi::get().apic_ids[cpu];
    // The target must see earlier stores, which a write to an x2APIC register does not wait for.
    fence(SeqCst);
    if HAS_X2APIC.load(Relaxed) {
        let value = u64::from(target) << 32 | u64::from(ASSERT | command);
        // SAFETY: this is the command register. The `lfence` completes the fence above.
        unsafe {
            core::arch::asm!("lfence", options(nostack, preserves_flags));
            Msr::new(FIRST_X2APIC_MSR + COMMAND / 16).write(value);
        }
    } else {
        write(COMMAND_TARGET, u32::from(target) << 24);
        write(COMMAND, ASSERT | command);
    }
}

pub fn send(cpu: usize, vector: u8) {
    command(cpu, vector.into());
}

/// # Safety
/// `cpu` is not running yet.
pub unsafe fn reset(cpu: usize) {
    command(cpu, INIT);
}

/// A CPU that already runs ignores this.
///
/// # Safety
/// The page at the physical address `code` holds start-up code.
pub unsafe fn start(cpu: usize, code: u64) {
    command(cpu, STARTUP | (code / PAGE) as u32);
}

/// Sends every other running CPU an NMI, which halts it during a panic.
pub fn stop_others() {
    let online = smp::online();
    if online.count_ones() > 1 {
        let own = super::features::initial_apic_id();
        let others = super::members(online).filter(|&cpu| acpi::get().apic_ids[cpu] != own);
        others.for_each(|cpu| command(cpu, NMI));
    }
}

/// The address that a device writes a vector to, to interrupt `cpu`.
pub fn message_address(cpu: usize) -> u32 {
    0xfee0_0000 | u32::from(acpi::get().apic_ids[cpu]) << 12
}

/// Has the I/O APIC send an ISA interrupt to the first CPU as `vector`. `None` if there is no I/O APIC.
pub fn route_line(line: u8, vector: u8) -> Option<()> {
    route(line, acpi::get().apic_ids[0], vector.into())
}

/// The same as an NMI. The I/O APIC cannot address all CPUs of an x2APIC: see [`pass_on_nmi`].
pub fn route_line_as_nmi(line: u8) -> Option<()> {
    route(line, acpi::get().apic_ids[0], NMI)
}

/// On the first CPU, sends the others an NMI. It names no target, so it may come in the middle of a command.
pub fn pass_on_nmi() {
    // SAFETY: reading this register has no effect.
    if unsafe { Msr::new(BASE_MSR).read() } & BASE_FIRST_CPU != 0 {
        write(COMMAND, ALL_BUT_SELF | ASSERT | NMI);
    }
}

fn route(line: u8, target: u8, delivery: u32) -> Option<()> {
    const FIRST_ROUTE: u32 = 0x10;
    const WINDOW: usize = 0x10;
    let route = FIRST_ROUTE + 2 * u32::from(line);
    let selector = vmalloc::ioremap(acpi::get().io_apic?, 2 * WINDOW).cast::<u32>();
    for (register, value) in [(route + 1, u32::from(target) << 24), (route, delivery)] {
        // SAFETY: these are the I/O APIC's two registers, and this line's route is all that changes.
        unsafe {
            selector.write_volatile(register);
            selector.byte_add(WINDOW).write_volatile(value);
        }
    }
    Some(())
}
