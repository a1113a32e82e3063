//! A second process that does what a test tells it to, when it is told, outside the test's transaction.
//!
//! All progress is in two pipes that stay outside every transaction, so a rollback of either side's
//! memory loses no order and no reply.

use std::io::{PipeReader, PipeWriter, Read, Write, pipe};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;

use libc::{POLLIN, SYS_poll, pollfd};
use libtx::raw;

use crate::{Child, fork, sys};

/// A function, and the closure that it is to call.
type Order = [usize; 8];

/// The outsider's own ends of the pipes.
static LINE: OnceLock<(PipeReader, PipeWriter)> = OnceLock::new();

pub struct Outsider {
    pub process: Child,
    orders: PipeWriter,
    replies: PipeReader,
}

impl Outsider {
    /// Call it before the transaction begins.
    pub fn start() -> Self {
        let ((their_orders, orders), (replies, their_replies)) = (pipe().unwrap(), pipe().unwrap());
        let process = fork(move || {
            LINE.set((their_orders, their_replies)).unwrap();
            loop {
                let order = next_order();
                // SAFETY: `send` put a function of this type there, and a fork has the same addresses.
                let obey = unsafe { std::mem::transmute::<usize, fn(&Order) -> bool>(order[0]) };
                reply(obey(&order));
            }
        });
        Self { process, orders, replies }
    }

    pub fn pid(&self) -> u32 {
        self.process.pid as u32
    }

    /// Returns when `task` has ended or has called [`pause`].
    #[track_caller]
    pub fn run(&self, task: impl FnOnce() + Copy + 'static) {
        self.begin(task);
        self.finish();
    }

    /// The same for a task with an answer.
    #[track_caller]
    pub fn ask(&self, question: impl FnOnce() -> bool + Copy + 'static) -> bool {
        self.send(question);
        self.finish()
    }

    /// Starts `task`, which may capture a few numbers by value.
    pub fn begin(&self, task: impl FnOnce() + Copy + 'static) {
        self.send(move || {
            task();
            true
        });
    }

    fn send<F: FnOnce() -> bool + Copy + 'static>(&self, task: F) {
        fn obey<F: FnOnce() -> bool>(order: &Order) -> bool {
            // SAFETY: `send` wrote an `F` there, which borrows nothing.
            (unsafe { order[1..].as_ptr().cast::<F>().read_unaligned() })()
        }
        let mut order = Order::default();
        const { assert!(size_of::<F>() <= size_of::<Order>() - size_of::<usize>()) };
        order[0] = obey::<F> as fn(&Order) -> bool as usize;
        // SAFETY: it fits, as asserted.
        unsafe { order[1..].as_mut_ptr().cast::<F>().write_unaligned(task) };
        outside(&self.orders).write_all(order.map(usize::to_ne_bytes).as_flattened()).unwrap();
    }

    /// Lets a task go on from its [`pause`].
    pub fn resume(&self) {
        self.begin(|| {});
    }

    /// Waits until the task has ended or paused.
    #[track_caller]
    pub fn finish(&self) -> bool {
        let mut answer = [0];
        outside(&self.replies).read_exact(&mut answer).expect("the outsider failed");
        answer != [0]
    }

    /// Whether [`Self::finish`] would return at once.
    pub fn is_done(&self) -> bool {
        let mut watched = pollfd { fd: outside(&self.replies).as_raw_fd(), events: POLLIN, revents: 0 };
        sys!(SYS_poll, &raw mut watched, 1, 0) == 1
    }
}

/// In an outsider's task: replies, and waits for [`Outsider::resume`].
pub fn pause() {
    reply(true);
    next_order();
}

fn reply(answer: bool) {
    outside(&LINE.get().unwrap().1).write_all(&[answer.into()]).unwrap();
}

fn next_order() -> Order {
    let mut words = [[0; size_of::<usize>()]; _];
    outside(&LINE.get().unwrap().0).read_exact(words.as_flattened_mut()).unwrap();
    words.map(usize::from_ne_bytes)
}

fn outside<P: AsFd>(pipe: &P) -> &P {
    if let Ok(Some(_)) = raw::status() {
        raw::keep_outside(pipe.as_fd()).unwrap();
    }
    pipe
}
