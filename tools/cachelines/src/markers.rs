//! How a guest program speaks to the plugin.
//!
//! A mark is the displacement of `nop dword ptr [rax + MARK]`, so it does nothing without the plugin.
//! `RAX` has the CPU's index, since not every QEMU tells it truly.

/// The model starts, with empty caches.
pub const WARM_UP: u32 = 0x4c49_4e00;
/// The window opens.
pub const START: u32 = WARM_UP + 1;
/// This CPU has finished one operation.
pub const OPERATION: u32 = WARM_UP + 2;
/// The window closes, and the model stops.
pub const STOP: u32 = WARM_UP + 3;
/// In `lock inc qword ptr [rax + COUNTER]`, which is modelled although a program runs it.
pub const COUNTER: u32 = WARM_UP + 4;
