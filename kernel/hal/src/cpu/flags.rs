//! The processor's features that a program can use, by Linux's names for them.

use alloc::vec::Vec;
use core::arch::x86_64::{__cpuid, __cpuid_count, CpuidResult};

use crate::task::FpuState;

/// These need the state that only XSAVE keeps.
const NEED_XSAVE: &str = "fma xsave avx f16c avx2 xsaveopt xsavec xgetbv1 vaes vpclmulqdq";

type Register = fn(CpuidResult) -> u32;

/// A leaf and subleaf of CPUID, a register, and a name for each bit from the lowest. `-` is one that is not shown.
const NAMES: [(u32, u32, Register, &str); 8] = [
    (
        1,
        0,
        |all| all.edx,
        "fpu vme de pse tsc msr pae mce cx8 apic - sep mtrr pge mca cmov pat pse36 - clflush - - - mmx fxsr sse sse2 ss ht",
    ),
    (
        0x8000_0001,
        0,
        |all| all.edx,
        "- - - - - - - - - - - syscall - - - - - - - - nx - mmxext - - fxsr_opt pdpe1gb rdtscp - lm 3dnowext 3dnow",
    ),
    (
        1,
        0,
        |all| all.ecx,
        "pni pclmulqdq - monitor - - - - - ssse3 - - fma cx16 - - - pcid - sse4_1 sse4_2 x2apic movbe popcnt tsc_deadline_timer aes xsave - avx f16c rdrand hypervisor",
    ),
    (0x8000_0001, 0, |all| all.ecx, "lahf_lm - - - - abm sse4a misalignsse 3dnowprefetch"),
    (
        7,
        0,
        |all| all.ebx,
        "- - - bmi1 - avx2 - smep bmi2 erms invpcid - - - - - - - rdseed adx smap - - clflushopt clwb - - - - sha_ni",
    ),
    (0xd, 1, |all| all.eax, "xsaveopt xsavec xgetbv1"),
    (7, 0, |all| all.ecx, "- - - - - - - - gfni vaes vpclmulqdq - - - - - - - - - - - rdpid"),
    (7, 0, |all| all.edx, "- - - - fsrm - - - - - - - - - serialize"),
];

pub fn flags() -> Vec<&'static str> {
    let is_usable =
        |name: &str| FpuState::features().is_some() || NEED_XSAVE.split(' ').all(|other| other != name);
    let present = NAMES.into_iter().filter(|&(leaf, ..)| leaf <= __cpuid(leaf & 0x8000_0000).eax);
    let named = present.flat_map(|(leaf, subleaf, register, names)| {
        let bits = register(__cpuid_count(leaf, subleaf));
        names.split(' ').zip(0..).filter(move |&(_, bit)| bits >> bit & 1 != 0).map(|(name, _)| name)
    });
    named.filter(|&name| name != "-" && is_usable(name)).collect()
}
