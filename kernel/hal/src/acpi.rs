//! The ACPI tables: which CPUs and nodes exist, where the reference timer is, and how to
//! turn the power off or restart.

use alloc::vec::Vec;
use core::pin::Pin;
use core::slice;

use acpi::AcpiTable;
use acpi::fadt::Fadt;
use acpi::madt::{Madt, MadtEntry};
use acpi::rsdp::Rsdp;
use acpi::sdt::SdtHeader;
use spin::Once;
use x86_64::instructions::port::Port;

use crate::cpu::{self, MAX_CPUS};
use crate::memory::direct;
use crate::numa::Topology;

pub struct Platform {
    /// By CPU index. The first is the CPU that booted.
    pub apic_ids: Vec<u8>,
    pub(crate) topology: Topology,
    /// The physical address of the I/O APIC that has the ISA interrupts.
    pub io_apic: Option<u64>,
    pub timer_port: u16,
    control_port: u16,
    /// A port and the value that resets the machine.
    reset: (u16, u8),
    dsdt: u64,
    rsdp: u64,
}

/// For firmware that names no reset register.
const PCI_RESET: (u16, u8) = (0xcf9, 6);

static PLATFORM: Once<Platform> = Once::new();

pub fn get() -> &'static Platform {
    PLATFORM.get().expect("the ACPI tables are read at boot")
}

/// # Safety
/// `root` is the physical address of the firmware's RSDP, whose tables stay in place.
pub unsafe fn init(root: u64) {
    const ENABLED: u32 = 1;
    assert!(root != 0, "the machine has no ACPI tables");
    // SAFETY: the caller vouches for the root, and so for what it points to.
    let (madt, fadt) = unsafe { (find::<Madt>(root), find::<Fadt>(root)) };
    // SAFETY: the table never moves.
    let madt = unsafe { Pin::new_unchecked(madt) };

    let own = cpu::features::initial_apic_id();
    let others = madt.entries().filter_map(|entry| match entry {
        MadtEntry::LocalApic(cpu) if cpu.flags & ENABLED != 0 && cpu.apic_id != own => Some(cpu.apic_id),
        _ => None,
    });
    let apic_ids: Vec<_> = [own].into_iter().chain(others).take(MAX_CPUS).collect();
    // SAFETY: as above.
    let srat = unsafe { address_of(root, b"SRAT").map_or(&[][..], |table| body(table)) };
    PLATFORM.call_once(|| Platform {
        topology: Topology::parse(srat, &apic_ids),
        apic_ids,
        io_apic: madt.entries().find_map(|entry| match entry {
            MadtEntry::IoApic(chip) if chip.global_system_interrupt_base == 0 => {
                Some(chip.io_apic_address.into())
            }
            _ => None,
        }),
        timer_port: fadt.pm_timer_block().ok().flatten().expect("ACPI names a PM timer").address as u16,
        control_port: fadt.pm1a_control_block().expect("ACPI names a control block").address as u16,
        reset: match fadt.header().revision >= 3 {
            true => fadt.reset_register().map_or(PCI_RESET, |port| (port.address as u16, fadt.reset_value)),
            false => PCI_RESET,
        },
        dsdt: fadt.dsdt_address().expect("ACPI names a DSDT") as u64,
        rsdp: root,
    });
}

/// What follows the header of the table with this signature.
pub fn acpi_table(signature: &[u8; 4]) -> Option<&'static [u8]> {
    // SAFETY: the caller of `init` vouched for the root.
    unsafe { address_of(get().rsdp, signature).map(|table| body(table)) }
}

/// # Safety
/// As for [`init`].
unsafe fn find<T: AcpiTable>(root: u64) -> &'static T {
    // SAFETY: the signature gives the table's type.
    unsafe {
        &*direct(
            address_of(root, T::SIGNATURE.as_str().as_bytes())
                .unwrap_or_else(|| panic!("the ACPI table {} is missing", T::SIGNATURE)),
        )
    }
}

/// # Safety
/// As for [`init`].
unsafe fn address_of(root: u64, signature: &[u8]) -> Option<u64> {
    // SAFETY: each address comes from the firmware.
    unsafe {
        let root = &*direct::<Rsdp>(root);
        let (list, width) = match root.revision() {
            0 => (u64::from(root.rsdt_address()), 4),
            _ => (root.xsdt_address(), 8),
        };
        body(list)
            .chunks_exact(width)
            .map(|entry| entry.iter().rev().fold(0, |address, &byte| address << 8 | u64::from(byte)))
            .find(|&table| *direct::<[u8; 4]>(table) == signature)
    }
}

/// What follows a table's header.
///
/// # Safety
/// `table` is the physical address of an ACPI table.
unsafe fn body(table: u64) -> &'static [u8] {
    // SAFETY: a table starts with a header that gives its length.
    unsafe {
        let len = (*direct::<SdtHeader>(table)).length as usize;
        &slice::from_raw_parts(direct(table), len)[size_of::<SdtHeader>()..]
    }
}

/// The first element of the package named `_S5_`. It is a constant, so it takes no AML interpreter.
fn soft_off_type(aml: &[u8]) -> Option<u8> {
    const PACKAGE: u8 = 0x12;
    const BYTE_PREFIX: u8 = 0x0a;
    aml.windows(9).find_map(|code| match *code {
        [b'_', b'S', b'5', b'_', PACKAGE, _, _, BYTE_PREFIX, value] => Some(value),
        [b'_', b'S', b'5', b'_', PACKAGE, _, _, value @ (0 | 1), _] => Some(value),
        _ => None,
    })
}

pub fn power_off() -> ! {
    const SLEEP_ENABLE: u16 = 1 << 13;
    let firmware = get();
    // SAFETY: the address came from the FADT.
    let kind = soft_off_type(unsafe { body(firmware.dsdt) }).expect("ACPI offers a soft-off state");
    // SAFETY: this is the write that ACPI defines for entering a sleep state.
    unsafe { Port::new(firmware.control_port).write(u16::from(kind) << 10 | SLEEP_ENABLE) };
    cpu::halt_forever()
}

pub fn restart() -> ! {
    let (port, value) = get().reset;
    // SAFETY: this write resets the machine, so nothing runs after it.
    unsafe { Port::new(port).write(value) };
    cpu::halt_forever()
}
