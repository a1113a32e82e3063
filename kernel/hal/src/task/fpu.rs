//! A program's x87, SSE and AVX registers, in the standard layout of XSAVE. Every value can be loaded without
//! a fault. A CPU without AVX uses only the first part, which is the layout of FXSAVE.
//!
//! FXSAVE and plain moves fill it, since QEMU runs those faster than it does XSAVE.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::user_state;
use crate::cpu::features::HAS_AVX;

// The components, as XCR0 and the header name them.
const X87: u64 = 1;
const SSE: u64 = 2;
const AVX: u64 = 4;

/// The bits of MXCSR that this CPU allows. It starts as what a CPU that states none allows.
static ALLOWED_MXCSR: AtomicU32 = AtomicU32::new(0xffbf);

#[derive(Clone, IntoBytes, Immutable)]
#[repr(C, align(64))]
pub struct FpuState(Area);

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Area {
    control_word: u16,
    status_word: u16,
    tags_and_pointers: [u8; 20],
    mxcsr: u32,
    mxcsr_mask: u32,
    st: [u8; 128],
    xmm: [u8; 256],
    unused: [u8; 96],
    /// The components that are not in their initial state. The first two always count, so that a change to the
    /// legacy part does, even from a program that knows of no header.
    in_use: u64,
    /// It must be zero.
    rest_of_header: [u64; 7],
    ymm_high: [u64; 32],
}

/// Repeats an instruction for each register's number `\n`.
macro_rules! each_ymm {
    ($instruction:literal, $address:expr) => {
        asm!(".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15", $instruction, ".endr", in(reg) $address, options(nostack, preserves_flags))
    };
}

pub fn detect_fpu() {
    let mut state = FpuState::initial();
    state.read_registers();
    if state.0.mxcsr_mask != 0 {
        ALLOWED_MXCSR.store(state.0.mxcsr_mask, Relaxed);
    }
}

impl FpuState {
    /// The part that FXSAVE has.
    pub const LEGACY_LEN: usize = 512;
    /// That, and the header of XSAVE.
    pub const MIN_EXTENDED_LEN: usize = 576;
    /// Where the legacy part has bytes for software to use.
    pub const SOFTWARE_BYTES: usize = 464;

    /// XCR0, or `None` if XSAVE is off.
    pub fn features() -> Option<u64> {
        HAS_AVX.load(Relaxed).then_some(X87 | SSE | AVX)
    }

    /// What a new program starts with: empty registers, and all exceptions masked.
    pub fn initial() -> Self {
        let mxcsr_mask = ALLOWED_MXCSR.load(Relaxed);
        Self(Area {
            control_word: 0x037f,
            mxcsr: 0x1f80,
            mxcsr_mask,
            in_use: X87 | SSE,
            ..Area::new_zeroed()
        })
    }

    /// A copy of the running task's state.
    pub fn save() -> Self {
        user_state::inspect(|state| state.fpu.clone())
    }

    /// Makes this the running task's state.
    pub fn load(&self) {
        user_state::change(|state| state.fpu.clone_from(self));
    }

    /// Takes the legacy part alone, or one with a header, of which only the components in `wanted` count. What
    /// is missing starts afresh. `None` if the CPU would refuse it.
    pub fn from_bytes(bytes: &[u8], wanted: u64) -> Option<Self> {
        let (mut new, mut given) = (Self::initial(), Self::initial().0);
        given.as_mut_bytes().get_mut(..bytes.len())?.copy_from_slice(bytes);
        if given.in_use & !Self::features().unwrap_or(X87 | SSE) != 0 || given.rest_of_header != [0; 7] {
            return None;
        }
        let (area, in_use) = (&mut new.0, given.in_use & wanted);
        if in_use & X87 != 0 {
            (area.control_word, area.status_word) = (given.control_word, given.status_word);
            (area.tags_and_pointers, area.st) = (given.tags_and_pointers, given.st);
        }
        if in_use & SSE != 0 {
            area.xmm = given.xmm;
        }
        if in_use & AVX != 0 {
            (area.ymm_high, area.in_use) = (given.ymm_high, X87 | SSE | AVX);
        }
        if wanted & (SSE | AVX) != 0 {
            area.mxcsr = given.mxcsr;
        }
        (area.mxcsr & !area.mxcsr_mask == 0).then_some(new)
    }

    /// The flags of the x87 exceptions that have occurred and are not masked.
    pub fn x87_exceptions(&self) -> u32 {
        u32::from(self.0.status_word & !self.0.control_word & 0x3f)
    }

    /// The same for SSE and AVX.
    pub fn simd_exceptions(&self) -> u32 {
        self.0.mxcsr & !(self.0.mxcsr >> 7) & 0x3f
    }

    pub(super) fn read_registers(&mut self) {
        // SAFETY: the area has the size and alignment that the instruction needs.
        unsafe { asm!("fxsave64 [{}]", in(reg) self, options(nostack, preserves_flags)) }
        if HAS_AVX.load(Relaxed) {
            // SAFETY: AVX is on, and the field has room for each register's upper half.
            unsafe { each_ymm!("vextractf128 [{0} + 16 * \\n], ymm\\n, 1", &raw mut self.0.ymm_high) }
            let is_used = self.0.ymm_high.iter().fold(0, |all, word| all | word) != 0;
            self.0.in_use = if is_used { X87 | SSE | AVX } else { X87 | SSE };
        }
    }

    pub(super) fn write_registers(&self) {
        // SAFETY: as above, MXCSR is valid, and the kernel itself uses none of these registers.
        unsafe {
            if self.0.in_use & AVX != 0 {
                each_ymm!("vinsertf128 ymm\\n, ymm\\n, [{0} + 16 * \\n], 1", &raw const self.0.ymm_high);
            } else if HAS_AVX.load(Relaxed) {
                // Some CPUs run SSE slowly unless the upper halves were cleared in this way.
                asm!("vzeroupper", options(nomem, nostack, preserves_flags));
            }
            asm!("fxrstor64 [{}]", in(reg) self, options(nostack, readonly, preserves_flags));
        }
    }
}
