//! Clocks.

pub mod clock;
pub mod ntp;
