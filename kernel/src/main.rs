//! The Escrow kernel: processes, memory, signals, open files and the call table.
//!
//! Lock order: the locks of `escrow_vfs`, then an address space. Apart from those: the process table,
//! then a process's signals, then its list of threads, then anything of one thread. A program's memory
//! is touched with no lock held, except by the futex code, which handles no fault there.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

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
