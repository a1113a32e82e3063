//! Clocks.

pub mod clock;
