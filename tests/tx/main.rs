//! The `tx` command and `libtx`, as their users see them.

mod debuggers;
mod isolation;
mod library;
mod long_lists;
mod options;
mod outcomes;
mod outside;
mod review;
mod terminal;
mod undo;
