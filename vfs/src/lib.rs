#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub use escrow_store as store;
