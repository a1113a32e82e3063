//! The file system against a model, and against e2fsprogs.

mod crashes;
mod faults;
mod formats;
mod full;
mod fuzz;
mod journal;
mod journal_growth;
mod large;
mod memory;
mod metadata;
mod refusals;
mod samples;
mod spill;
mod support;
mod two_phase;
mod unwritten;
