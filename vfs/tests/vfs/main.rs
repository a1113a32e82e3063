//! The VFS with real threads, on tmpfs and on ext4 images that e2fsck judges.

#![allow(dead_code)]
mod anomalies;
mod changes;
mod contention;
mod faults;
mod large;
mod random;
mod serializable;
mod support;
