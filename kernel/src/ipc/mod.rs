//! Communication between processes: pipes, the files that carry events, and System V shared memory.

pub mod eventfd;
mod mailbox;
pub mod mqueue;
pub mod namespace;
pub mod pipe;
pub mod process_memory;
pub mod signalfd;
pub mod splice;
pub mod sysv;
pub mod timerfd;
