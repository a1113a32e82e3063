//! The `tx` command and `libtx`, as their users see them.

mod isolation;
mod library;
mod options;
mod outcomes;
mod review;
mod terminal;
