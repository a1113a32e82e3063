//! The Escrow kernel: processes, memory, signals, open files and the call table.
//!
//! [`escrow_sync::Rank`] has the lock order. A program's memory is touched with no lock held, except by
//! the futex code, which handles no fault there.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]
// To prove that a process is `Send`, the compiler follows all that it can reach.
#![recursion_limit = "256"]

extern crate alloc;

mod block;
mod boot;
mod drivers;
mod file;
mod fs;
mod ipc;
mod mm;
mod net;
mod process;
mod random;
mod sched;
mod syscall;
mod system;
mod time;
mod tty;
mod tx;

type Result<T> = core::result::Result<T, escrow_abi::Errno>;

escrow_hal::entry!(boot::main);
