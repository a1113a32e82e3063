//! The file system against a model of its tree, on a model of the caches in front of persistent memory.

mod crashes;
mod fuzz;
mod memory;
mod refusals;
mod space;
mod support;
mod trees;
mod two_phase;
mod writers;
