//! The Escrow kernel: processes, memory, signals, open files and the call table.
//!
//! Lock order: the locks of `escrow_vfs`, then an address space. Apart from those: the process table,
//! then a process's signals, then its list of threads, then anything of one thread. A program's memory
//! is touched with no lock held, except by the futex code, which handles no fault there.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

mod boot;
mod calls;
mod clock;
mod exec;
mod files;
mod futex;
mod mm;
mod mounts;
mod process;
mod procfs;
mod random;
mod sched;
mod share;
mod signal;
mod system;
mod tty;
mod tx;

type Result<T> = core::result::Result<T, escrow_abi::Errno>;

escrow_hal::entry!(boot::main);
