//! What the kernel and its programs agree on, beyond the Linux x86-64 ABI.

#![no_std]
#![forbid(unsafe_code)]

pub mod calls;
mod capabilities;
mod errno;
pub mod launch;
pub mod tx;

pub use capabilities::Capabilities;
pub use errno::Errno;

/// A `mount` flag: the last name of the target need not exist, and nothing is written to make it.
/// This is how `/proc`, `/dev` and `/run` appear on a disk that lacks those directories.
pub const MS_PHANTOM_TARGET: u64 = 1 << 40;
