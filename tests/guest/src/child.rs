//! A closure in a process of its own.

use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;

use libc::{SYS_kill, SYS_wait4, WNOHANG};

use crate::sys::Errno;
use crate::{sys, try_sys};

const PANICKED: i32 = 101;

#[derive(Clone, Copy)]
pub struct Child {
    pub pid: i32,
}

/// Runs `body` in a new process, which then exits. The caller must have one thread.
pub fn fork(body: impl FnOnce()) -> Child {
    // SAFETY: there is one thread, so the child inherits no lock that is held.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0, "fork: {}", std::io::Error::last_os_error());
    if pid == 0 {
        let status = catch_unwind(AssertUnwindSafe(body)).map_or(PANICKED, |()| 0);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(status) }
    }
    Child { pid }
}

impl Child {
    pub fn wait(self) -> ExitStatus {
        self.reap(0).expect("a blocking wait gives a status")
    }

    pub fn try_wait(self) -> Option<ExitStatus> {
        self.reap(WNOHANG)
    }

    fn reap(self, options: i32) -> Option<ExitStatus> {
        let mut status = 0;
        loop {
            match try_sys!(SYS_wait4, self.pid, &raw mut status, options, 0) {
                Err(Errno::EINTR) => {}
                outcome => return (outcome.expect("wait4") != 0).then(|| ExitStatus::from_raw(status)),
            }
        }
    }

    #[track_caller]
    pub fn succeeds(self) {
        let status = self.wait();
        assert!(status.success(), "the child failed ({status})");
    }

    pub fn signal(self, signal: i32) {
        sys!(SYS_kill, self.pid, signal);
    }
}
