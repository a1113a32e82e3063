//! Communication between processes: pipes, and the files that carry events.

mod backlog;
pub mod channel;
pub mod eventfd;
pub mod mailbox;
pub mod pipe;
pub mod queue;
pub mod signalfd;
pub mod splice;
pub mod timerfd;
