//! Boot, CPUs, interrupts, paging and device access for x86-64, behind a safe interface.
//!
//! The kernel runs with interrupts off. They arrive only in user mode, in [`cpu::idle`] and in
//! [`cpu::poll_interrupts`], which long work reaches through [`escrow_sync::cond_resched`]. No spin lock is held
//! in those places, and nothing is preempted in any other. So per-CPU data needs no lock, and a handler may
//! take any. A CPU that spins answers TLB shootdowns through [`cpu::relax`].
//!
//! The crate also builds for the host, without its boot code, so that the whole workspace does.

#![no_std]
#![cfg_attr(not(target_os = "none"), allow(dead_code))]

extern crate alloc;
#[cfg(not(target_os = "none"))]
extern crate std;

mod acpi;
mod backtrace;
mod boot;
pub mod cpu;
pub mod io;
pub mod memory;
pub mod numa;
pub mod paging;
#[cfg(target_os = "none")]
mod panic;
pub mod profile;
mod serial;
pub mod task;
pub mod time;
pub mod user;

pub use self::acpi::{acpi_table, power_off, restart};
#[cfg(not(target_os = "none"))]
#[doc(hidden)]
pub use boot::explain_on_host;
pub use boot::{BootInfo, Initrd};
pub use serial::{read_serial, set_log_sink, write_log_line, write_serial};
