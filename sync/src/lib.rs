//! Locks, wait queues, shared pages, and the structures that let many CPUs share data.
//!
//! Everything here reaches the hardware through [`machine`], so the crates above run unchanged in the
//! kernel and in host tests with real threads.

#![no_std]

extern crate alloc;
#[cfg(not(target_os = "none"))]
extern crate std;

mod bouncing;
mod clh;
pub mod epoch;
#[cfg(not(target_os = "none"))]
mod host;
mod lists;
pub mod lockdep;
pub mod machine;
pub mod memory;
mod page;
mod page_counter;
mod per_cpu;
mod platform;
mod preempt;
pub mod racy;
pub mod radix;
mod range_lock;
mod read_mostly;
pub mod refcache;
mod replication;
mod sleeping;
mod spin_lock;
mod wait;

pub use clh::ClhLock;
#[cfg(not(target_os = "none"))]
pub use host::{set_cpu, set_spare_pages, set_total_pages, spare_pages};
pub use lists::{Link, Linked, Lists, Section, Snapshot};
pub use lockdep::Rank;
pub use page::{OutOfMemory, PAGE_SIZE, Page, PageHeader, PageSource, install_page_source};
pub use page_counter::{PageCharge, PageCounter, PageKind};
pub use per_cpu::{CachePadded, PerCpu};
pub use preempt::{PreemptGuard, PreemptState, cond_resched, is_preemptible, might_sleep};
pub use range_lock::{RangeGuard, RangeLock};
pub use read_mostly::{Exclusive, ReadMostly, Shared};
pub use refcache::{AnyRef, Ref, Weak};
pub use replication::{Replicated, Sequential};
pub use sleeping::{Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use spin_lock::{Once, SpinGuard, SpinLock};
pub use wait::{Registration, WaitQueue, Woken};
