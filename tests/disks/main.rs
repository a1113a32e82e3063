//! Disks as people really make them, disks that fill up, and disks that fail.

mod errors;
mod formats;
mod fsync;
mod journals;
mod pmem;
mod space;
