//! The file system against a model, and against e2fsprogs.

mod formats;
mod support;
