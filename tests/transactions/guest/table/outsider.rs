//! What a call in an open transaction means for a party outside that uses the same object.
//!
//! That party is an older thread of the same process, since such a thread shares all that another process
//! could reach, and the descriptors, handlers, timers and children too.

use std::fs::File;
use std::io::read_to_string;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use escrow_guest_tests::{eventually, sys, try_sys};
use libc::*;
use libtx::{Flags, raw};

use super::scene::Scene;
use super::state::{Aspect, status_lines};

/// `/proc`, which a case may have left behind by `chroot`.
const PROC: i32 = 30;

#[derive(Clone, Copy)]
pub enum Outsider {
    /// It sees no change, and then makes the same call.
    SameCall,
    /// The change shows at once, as when input is taken or a process is forked. The outsider takes the first
    /// step. The second says whether, after the abort, the outsider's change is there and the member's is not.
    AtOnce(fn(), fn() -> bool),
    /// It sees no change in `/proc`, and has no way to make one.
    OnlyLooks,
    /// No outsider can reach the object.
    Unreachable,
}

pub fn check(outsider: Outsider, aspect: Aspect, scene: &Scene, make: impl Fn() + Sync) {
    let look = || match outsider {
        Outsider::OnlyLooks => format!("{:?}", status_lines(&["Name", "Uid", "Gid", "Groups", "Cap"])),
        _ => aspect.observe(scene),
    };
    sys!(SYS_dup2, File::open("/proc").unwrap().as_raw_fd(), PROC);
    let (before, [has_called, has_looked]) = (look(), [(); 2].map(|()| AtomicBool::new(false)));
    let outside = || {
        eventually("the member has made its call", || has_called.load(SeqCst));
        let seen = look();
        has_looked.store(true, SeqCst);
        match outsider {
            Outsider::SameCall => make(),
            Outsider::AtOnce(step, _) => step(),
            Outsider::OnlyLooks | Outsider::Unreachable => {}
        }
        (seen, look())
    };
    let (has_waited, (seen, changed)) = thread::scope(|scope| {
        let thread = scope.spawn(outside);
        raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
        make();
        has_called.store(true, SeqCst);
        eventually("the outsider has looked", || has_looked.load(SeqCst) || thread.is_finished());
        eventually("the outsider is done or waits", || thread.is_finished() || has_waiter());
        if let Outsider::OnlyLooks = outsider {
            assert_ne!(look(), before, "the member cannot see its own change there");
        }
        let has_waited = !thread.is_finished();
        raw::xabort(true).unwrap();
        (has_waited, thread.join().expect("the outsider failed"))
    });
    if let Outsider::AtOnce(_, holds) = outsider {
        return assert!(holds(), "the abort kept the member's change, or undid the outsider's");
    }
    let after = look();
    if !has_waited {
        assert_eq!(after, changed, "the abort changed what the outsider had left");
    }
    if let Outsider::SameCall = outsider {
        assert_ne!(after, before, "the abort undid the outsider's change");
    }
    assert_eq!(seen, before, "the outsider saw the member's change");
}

/// Whether a thread of this process waits for a transaction.
fn has_waiter() -> bool {
    try_sys!(SYS_openat, PROC, c"tx/active", O_RDONLY).is_ok_and(|fd| {
        // SAFETY: the descriptor has just been opened, and nothing else owns it.
        let table = read_to_string(unsafe { File::from_raw_fd(fd as i32) }).unwrap_or_default();
        table.contains(&format!("  waiter pid={} ", std::process::id()))
    })
}
