//! The debug registers.

use core::arch::asm;

/// Why a debug exception came: DR6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DebugStatus(pub u64);

impl DebugStatus {
    pub const CLEAR: Self = Self(0xffff_0ff0);

    /// The CPU only ever adds causes, so this clears them.
    pub(super) fn take() -> Self {
        let status;
        // SAFETY: the register only reports.
        unsafe {
            asm!("mov {}, dr6", "mov dr6, {}", out(reg) status, in(reg) Self::CLEAR.0, options(nomem, nostack))
        };
        Self(status)
    }

    pub fn is_single_step(self) -> bool {
        self.0 & 1 << 14 != 0
    }
}
