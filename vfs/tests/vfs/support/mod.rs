//! What the tests share.

mod disk;
pub mod linux;
pub mod model;
mod mounts;
pub mod op;
mod pmem;
mod process;
#[path = "../../../../fs-api/testing/scratch.rs"]
mod scratch;
mod system;

pub use disk::Disk;
pub use escrow_abi::Errno;
pub use process::Process;
pub use system::System;

pub const PAGE: usize = escrow_sync::PAGE_SIZE;

/// A number from the environment, for repeating a failure or making a trial longer.
pub fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// `count` seeds from `ESCROW_SEED` on. Each is printed as it is taken.
pub fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let first = setting("ESCROW_SEED").unwrap_or(0);
    (first..first + setting("ESCROW_SEEDS").unwrap_or(count)).inspect(|seed| println!("ESCROW_SEED={seed}"))
}

/// Waits for another thread to get somewhere.
pub fn until(condition: impl Fn() -> bool) {
    while !condition() {
        std::thread::sleep(std::time::Duration::from_micros(50));
    }
}

/// Puts the calling thread on a machine with this many pages, all free.
pub fn have_only(pages: usize) {
    escrow_sync::set_total_pages(pages);
    escrow_sync::set_spare_pages(pages);
}
