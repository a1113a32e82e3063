//! The VFS with real threads, on tmpfs and on ext4 images that e2fsck judges.

mod access_times;
mod acl;
mod anomalies;
mod backing;
mod changes;
mod contention;
mod fairness;
mod faults;
mod file_flags;
mod holes;
mod large;
mod mapping;
mod mounts;
mod mounts_in_transactions;
mod parallel;
mod permissions;
mod random;
mod reclaim;
mod serializable;
mod support;
mod watches;
mod write_through;
mod writeback;
