//! What the processor offers, and the control registers that turn it on. All CPUs are taken to be alike.

use alloc::string::String;
use core::arch::asm;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use raw_cpuid::CpuId;
use x86_64::instructions::random::RdRand;
use x86_64::registers::control::{Cr0, Cr0Flags, Cr4, Cr4Flags, Efer, EferFlags};
use x86_64::registers::xcontrol::XCr0;

use crate::task::FpuState;
use crate::time;

pub static HAS_SMAP: AtomicBool = AtomicBool::new(false);
pub static HAS_NO_EXECUTE: AtomicBool = AtomicBool::new(false);
pub static HAS_X2APIC: AtomicBool = AtomicBool::new(false);
/// Without it, programs have no state beyond what FXSAVE keeps, and XSAVE stays off.
pub static HAS_AVX: AtomicBool = AtomicBool::new(false);
static HAS_SMEP: AtomicBool = AtomicBool::new(false);

pub fn detect() {
    let cpuid = CpuId::new();
    if let Some(features) = cpuid.get_extended_feature_info() {
        HAS_SMAP.store(features.has_smap(), Relaxed);
        HAS_SMEP.store(features.has_smep(), Relaxed);
    }
    let extended = cpuid.get_extended_processor_and_feature_identifiers();
    HAS_NO_EXECUTE.store(extended.is_some_and(|features| features.has_execute_disable()), Relaxed);
    HAS_X2APIC.store(cpuid.get_feature_info().is_some_and(|features| features.has_x2apic()), Relaxed);
    HAS_AVX.store(
        cpuid.get_feature_info().is_some_and(|features| features.has_xsave() && features.has_avx()),
        Relaxed,
    );
}

/// # Safety
/// Called while this CPU starts, after [`detect`].
pub unsafe fn enable() {
    let mut cr4 = Cr4Flags::PHYSICAL_ADDRESS_EXTENSION
        | Cr4Flags::PAGE_GLOBAL
        | Cr4Flags::MACHINE_CHECK_EXCEPTION
        | Cr4Flags::OSFXSR
        | Cr4Flags::OSXMMEXCPT_ENABLE;
    cr4.set(Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION, HAS_SMEP.load(Relaxed));
    cr4.set(Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION, HAS_SMAP.load(Relaxed));
    cr4.set(Cr4Flags::OSXSAVE, HAS_AVX.load(Relaxed));
    let cr0 = Cr0Flags::MONITOR_COPROCESSOR
        | Cr0Flags::NUMERIC_ERROR
        | Cr0Flags::WRITE_PROTECT
        | Cr0Flags::ALIGNMENT_MASK;
    // SAFETY: the CPU has each of these, and the kernel's own mappings satisfy them.
    unsafe {
        Efer::write(Efer::read() | efer_flags());
        Cr4::write(cr4);
        Cr0::write(Cr0::read() | cr0);
        if let Some(features) = FpuState::features() {
            XCr0::write_raw(features);
        }
    }
}

/// Runs a program with SMAP off, which concerns only the accesses that the CPU takes for the kernel's.
pub fn without_smap<T>(run: impl FnOnce() -> T) -> T {
    let before = Cr4::read();
    // SAFETY: SMAP only catches the kernel's mistakes, and nothing depends on it.
    let write = |flags| unsafe { Cr4::write(flags) };
    write(before - Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION);
    let outcome = run();
    write(before);
    outcome
}

/// `AT_HWCAP`
pub fn hardware_capabilities() -> u32 {
    // A hypervisor makes CPUID slow.
    static EDX: spin::Once<u32> = spin::Once::new();
    *EDX.call_once(|| core::arch::x86_64::__cpuid(1).edx)
}

pub fn efer_flags() -> EferFlags {
    let mut flags = EferFlags::SYSTEM_CALL_EXTENSIONS;
    flags.set(EferFlags::NO_EXECUTE_ENABLE, HAS_NO_EXECUTE.load(Relaxed));
    flags
}

pub fn initial_apic_id() -> u8 {
    CpuId::new().get_feature_info().map_or(0, |features| features.initial_local_apic_id())
}

/// The rates of the TSC and of the APIC's bus in Hz, where the hypervisor states them.
pub fn clock_rates() -> Option<(u64, u64)> {
    let hypervisor = CpuId::new().get_hypervisor_info()?;
    let hertz =
        |kilohertz: Option<u32>| kilohertz.filter(|&rate| rate != 0).map(|rate| u64::from(rate) * 1000);
    hertz(hypervisor.tsc_frequency()).zip(hertz(hypervisor.apic_frequency()))
}

/// The processor's brand.
pub fn description() -> String {
    let brand = CpuId::new().get_processor_brand_string();
    brand.as_ref().map_or("unknown", |brand| brand.as_str().trim()).into()
}

/// Its vendor, and its family, model and stepping.
pub fn signature() -> (String, [u8; 3]) {
    let (vendor, basics) = (CpuId::new().get_vendor_info(), CpuId::new().get_feature_info());
    let numbers = basics.map_or([0; 3], |it| [it.family_id(), it.model_id(), it.stepping_id()]);
    (vendor.as_ref().map_or("unknown", |vendor| vendor.as_str()).into(), numbers)
}

/// Input for a random generator. Without RDSEED and RDRAND it is only the TSC, and is guessable.
pub fn random_seed() -> [u8; 32] {
    let has_rdseed = CpuId::new().get_extended_feature_info().is_some_and(|features| features.has_rdseed());
    let rdrand = RdRand::new();
    let mut seed = [0; 32];
    for word in seed.as_chunks_mut().0 {
        // Both sources may be briefly exhausted.
        let random = (0..16).find_map(|_| {
            // SAFETY: the CPU has the instruction.
            let seeded = if has_rdseed { unsafe { rdseed() } } else { None };
            seeded.or_else(|| rdrand?.get_u64())
        });
        *word = (random.unwrap_or(0) ^ time::tsc()).to_le_bytes();
    }
    seed
}

/// # Safety
/// The CPU has RDSEED.
unsafe fn rdseed() -> Option<u64> {
    let (value, ready): (u64, u8);
    // SAFETY: the caller has checked for the instruction.
    unsafe { asm!("rdseed {}", "setc {}", out(reg) value, out(reg_byte) ready, options(nomem, nostack)) };
    (ready != 0).then_some(value)
}
