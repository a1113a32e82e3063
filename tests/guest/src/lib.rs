//! The guest's side of the whole-system tests: a runner for many tests in one boot, and their tools.
//! Anything that goes wrong in a tool fails the test.

pub mod avx;
pub mod cgroups;
mod child;
pub mod contention;
pub mod events;
pub mod fsopen;
pub mod handlers;
pub mod handles;
pub mod inet;
pub mod ipc;
pub mod kernel_files;
pub mod loop_device;
pub mod mounts;
pub mod namespaces;
mod outsider;
pub mod rseq;
mod runner;
pub mod seccomp;
mod shared;
pub mod sockets;
pub mod sys;
pub mod tracing;

pub use child::{Child, fork};
pub use outsider::{Outsider, pause};
pub use runner::{Test, eventually, refuse_outside_a_guest, run};
pub use shared::shared;

/// A slice of [`Test`]s, each named after its module and its function.
#[macro_export]
macro_rules! tests {
    ($($name:ident),* $(,)?) => {
        &[$($crate::Test { group: module_path!(), name: stringify!($name), body: $name }),*]
    };
}
