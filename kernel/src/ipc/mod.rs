//! Communication between processes: pipes, the files that carry events, and System V shared memory.

pub mod eventfd;
pub mod pipe;
pub mod shm;
pub mod signalfd;
pub mod splice;
pub mod timerfd;
