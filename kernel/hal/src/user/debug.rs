//! The debug registers.

use core::arch::asm;

use escrow_abi::Errno;

use super::USER_END;

const CONTROL: usize = 7;
/// In DR7: each breakpoint's two enabling bits, and its kind and length.
const CONTROL_BITS: u64 = 0xffff_00ff;

/// Four breakpoints: DR0 to DR3, and DR7. All lie in a program's half of the addresses.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DebugRegisters {
    addresses: [u64; 4],
    control: u64,
}

impl DebugRegisters {
    pub fn get(&self, number: usize) -> u64 {
        if number == CONTROL { self.control } else { self.addresses.get(number).copied().unwrap_or(0) }
    }

    /// `EINVAL` for a breakpoint that is outside the program, or that the CPU does not define.
    pub fn set(&mut self, number: usize, value: u64) -> Result<(), Errno> {
        let mut new = *self;
        *if number == CONTROL {
            &mut new.control
        } else {
            new.addresses.get_mut(number).ok_or(Errno::EIO)?
        } = value;
        let is_valid = |(index, address): (usize, u64)| {
            let (kind, len) = (
                new.control >> (16 + 4 * index) & 3,
                [1, 2, 8, 4][new.control as usize >> (18 + 4 * index) & 3],
            );
            // The kinds are execution, writing, ports, and reading or writing.
            let is_defined = kind == 0 && len == 1 || kind & 1 != 0 && address.is_multiple_of(len);
            address < USER_END && (is_defined || new.control >> (2 * index) & 3 == 0)
        };
        new.addresses.into_iter().enumerate().all(is_valid).then(|| *self = new).ok_or(Errno::EINVAL)
    }

    /// Whether one is on the instruction at `address`.
    pub fn breaks_at(&self, address: u64) -> bool {
        (0..4).any(|index| self.addresses[index] == address && self.control >> (16 + 4 * index) & 3 == 0)
    }

    pub(crate) fn are_enabled(&self) -> bool {
        self.control & 0xff != 0
    }

    pub(crate) fn write(&self) {
        let [first, second, third, fourth] = self.addresses;
        // SAFETY: the kernel runs no code at these addresses, and ignores the traps that its copies bring on.
        unsafe {
            asm!(
                "mov dr7, {}", "mov dr0, {}", "mov dr1, {}", "mov dr2, {}", "mov dr3, {}", "mov dr7, {}",
                in(reg) 0_u64, in(reg) first, in(reg) second, in(reg) third, in(reg) fourth,
                in(reg) self.control & CONTROL_BITS, options(nomem, nostack),
            );
        }
    }
}

/// Why a debug exception came: DR6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DebugStatus(pub u64);

impl Default for DebugStatus {
    fn default() -> Self {
        Self::CLEAR
    }
}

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

    pub fn is_breakpoint(self) -> bool {
        self.0 & 0xf != 0
    }

    pub fn is_single_step(self) -> bool {
        self.0 & 1 << 14 != 0
    }
}
