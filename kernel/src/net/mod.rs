//! Sockets.

pub mod stack;
pub mod unix;
