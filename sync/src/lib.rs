//! Locks, wait queues and shared pages.
//!
//! Everything here reaches the hardware through [`machine`], so the crates above run unchanged in the
//! kernel and in host tests with real threads.

#![no_std]

extern crate alloc;
#[cfg(not(target_os = "none"))]
extern crate std;

mod clh;
#[cfg(not(target_os = "none"))]
mod host;
pub mod machine;
mod page;
mod platform;
pub mod radix;
mod sleeping;
mod spin_lock;
mod wait;

pub use clh::ClhLock;
#[cfg(not(target_os = "none"))]
pub use host::{set_spare_pages, spare_pages};
pub use page::{OutOfMemory, PAGE_SIZE, Page, PageHeader, PageSource, install_page_source};
pub use sleeping::{Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use spin_lock::{SpinGuard, SpinLock};
pub use wait::{Registration, WaitQueue, Woken};
