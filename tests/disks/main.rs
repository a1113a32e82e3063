//! Disks as people really make them, disks that fill up, and disks that fail.

mod errors;
mod formats;
mod fsync;
mod journals;
mod loop_devices;
mod pmem;
mod space;
