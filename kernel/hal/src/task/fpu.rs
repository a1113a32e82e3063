//! A program's x87 and SSE registers, in the layout of FXSAVE. Every value can be loaded without a fault.

use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::user_state;

const CONTROL_WORD: Range<usize> = 0..2;
const MXCSR: Range<usize> = 24..28;
const MXCSR_MASK: Range<usize> = 28..32;

/// The bits of MXCSR that this CPU allows. It starts as what a CPU that states none allows.
static ALLOWED_MXCSR: AtomicU32 = AtomicU32::new(0xffbf);

#[derive(Clone)]
#[repr(C, align(16))]
pub struct FpuState([u8; 512]);

pub fn detect_fpu() {
    let mut state = FpuState::initial();
    state.read_registers();
    if state.field(MXCSR_MASK) != 0 {
        ALLOWED_MXCSR.store(state.field(MXCSR_MASK), Relaxed);
    }
}

impl FpuState {
    /// What a new program starts with: empty registers, and all exceptions masked.
    pub fn initial() -> Self {
        let mut bytes = [0; 512];
        bytes[CONTROL_WORD].copy_from_slice(&0x037f_u16.to_le_bytes());
        bytes[MXCSR].copy_from_slice(&0x1f80_u32.to_le_bytes());
        Self(bytes)
    }

    /// A copy of the running task's state.
    pub fn save() -> Self {
        user_state::inspect(|state| state.fpu.clone())
    }

    /// Makes this the running task's state.
    pub fn load(&self) {
        user_state::change(|state| state.fpu.0 = self.0);
    }

    pub fn as_bytes(&self) -> &[u8; 512] {
        &self.0
    }

    /// Clears the bits of MXCSR that the CPU would refuse.
    pub fn from_bytes(bytes: &[u8; 512]) -> Self {
        let mut state = Self(*bytes);
        let allowed = state.field(MXCSR) & ALLOWED_MXCSR.load(Relaxed);
        state.0[MXCSR].copy_from_slice(&allowed.to_le_bytes());
        state
    }

    fn field(&self, range: Range<usize>) -> u32 {
        u32::from_le_bytes(self.0[range].try_into().expect("the field has four bytes"))
    }

    pub(super) fn read_registers(&mut self) {
        // SAFETY: the area has the size and alignment that the instruction needs.
        unsafe { asm!("fxsave64 [{}]", in(reg) self, options(nostack, preserves_flags)) }
    }

    pub(super) fn write_registers(&self) {
        // SAFETY: as above, MXCSR is valid, and the kernel itself uses none of these registers.
        unsafe { asm!("fxrstor64 [{}]", in(reg) self, options(nostack, readonly, preserves_flags)) }
    }
}
