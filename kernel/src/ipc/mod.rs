//! Communication between processes: pipes, and the files that carry events.

pub mod eventfd;
pub mod pipe;
pub mod signalfd;
pub mod splice;
pub mod timerfd;
