//! The `escrow` command: boots the kernel in QEMU, makes disk images, and runs power-off trials.

mod cli;
mod crash;
mod disk;
mod image;
mod pmem;
mod registry;
mod rivals;
mod vm;

pub use cli::main;

/// What `cargo xtask build` puts inside the executable.
#[derive(Clone, Copy)]
pub struct BuiltIn {
    /// With its debug sections.
    pub kernel: &'static [u8],
    pub init: &'static [u8],
    pub tx: &'static [u8],
}
