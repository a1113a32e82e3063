//! The value of `personality`: a kind of Unix, of which only 32-bit Linux makes a difference, and flags.

use escrow_abi::Errno;

use crate::Result;

const KIND: u32 = 0xff;
const LINUX32: u32 = 8;

bitflags::bitflags! {
    /// The bits that are not named here mean nothing to a 64-bit program on Linux either.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Personality: u32 {
        const UNAME26 = 0x2_0000;
        const ADDR_NO_RANDOMIZE = 0x4_0000;
        /// As on Linux, the lowest address that can be mapped prevails.
        const MMAP_PAGE_ZERO = 0x10_0000;
        const ADDR_COMPAT_LAYOUT = 0x20_0000;
        const READ_IMPLIES_EXEC = 0x40_0000;
        const STICKY_TIMEOUTS = 0x400_0000;
    }
}

impl Personality {
    pub fn new(bits: u32) -> Result<Self> {
        let is_refused =
            |wanted: &Self| wanted.intersects(Self::ADDR_COMPAT_LAYOUT | Self::READ_IMPLIES_EXEC);
        Some(Self::from_bits_retain(bits)).filter(|wanted| !is_refused(wanted)).ok_or(Errno::EINVAL)
    }

    pub fn is_32_bit(self) -> bool {
        self.bits() & KIND == LINUX32
    }

    /// Whoever starts a program that has more rights must not be able to weaken it.
    pub(super) fn after_exec(self, gains_rights: bool) -> Self {
        if gains_rights { self - Self::ADDR_NO_RANDOMIZE - Self::MMAP_PAGE_ZERO } else { self }
    }
}
