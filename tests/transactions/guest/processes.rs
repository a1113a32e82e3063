//! A transaction covers a whole tree of processes.

use std::io::{Read, pipe};
use std::os::fd::AsFd;
use std::process::Command;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, fork, pause, sys, tests, try_sys};
use libc::{SIGKILL, SYS_kill, SYS_pause, SYS_write};
use libtx::{Cause, Flags, raw};

use crate::support::*;

pub const TESTS: &[Test] = tests![
    descendants_share_the_transaction,
    a_shell_pipeline_rolls_back_and_commits,
    an_abort_kills_the_members,
    xend_waits_for_the_last_member,
    a_members_xend_waits_for_the_owner,
    a_members_abort_aborts_the_whole,
    a_member_that_is_killed_has_ended,
    an_owner_that_exits_rolls_back,
    an_owner_that_is_killed_rolls_back,
    detached_members_carry_on_outside,
];

fn descendants_share_the_transaction() {
    let tree = || {
        let id = status().id;
        write("parent", "");
        let grandchild = || {
            assert_eq!((status().id, status().members, exists("parent")), (id, 3, true));
            write("grandchild", "");
        };
        fork(|| fork(grandchild).succeeds()).succeeds();
        assert_eq!((status().members, exists("grandchild")), (1, true));
    };
    aborted(PLAIN, tree);
    assert_eq!(names("."), [""; 0]);
    committed(PLAIN, tree);
    assert_eq!(names("."), ["grandchild", "parent"]);
}

fn a_shell_pipeline_rolls_back_and_commits() {
    let pipeline = || {
        assert!(Command::new("sh").args(["-c", "seq 3 | sort -r >sorted"]).status().unwrap().success());
    };
    aborted(PLAIN, pipeline);
    assert!(!exists("sorted"));
    committed(PLAIN, pipeline);
    assert_eq!(read("sorted"), "3\n2\n1\n");
}

fn sleep_for_ever() {
    loop {
        let _ = try_sys!(SYS_pause);
    }
}

fn an_abort_kills_the_members() {
    let mut pid = 0;
    aborted(Flags::NO_USER_ROLLBACK, || pid = fork(sleep_for_ever).pid);
    eventually("the member is gone", || try_sys!(SYS_kill, pid, 0) == Err(Errno::ESRCH));
}

fn xend_waits_for_the_last_member() {
    committed(PLAIN, || {
        fork(|| {
            // The owner is almost surely in `xend` by then.
            std::thread::sleep(std::time::Duration::from_millis(100));
            write("late", "");
        })
    });
    assert!(exists("late"));
}

fn a_members_xend_waits_for_the_owner() {
    let outsider = Outsider::start();
    let child = committed(PLAIN, || {
        let child = fork(|| {
            write("child", "");
            raw::xend().unwrap();
            assert!(!is_inside() && exists("owner"));
        });
        eventually("the child has ended", || status().members == 1);
        assert!(!outsider.ask(|| exists("child")));
        write("owner", "");
        child
    });
    child.succeeds();
}

fn a_members_abort_aborts_the_whole() {
    if xbegin(PLAIN).is_ok() {
        write("file", "");
        fork(|| raw::xabort(true).unwrap()).wait();
        unreachable!("the owner went on");
    }
    assert_eq!((last_cause(), exists("file")), (Cause::Requested, false));
}

fn a_member_that_is_killed_has_ended() {
    committed(PLAIN, || {
        let child = fork(|| {
            write("file", "");
            sleep_for_ever();
        });
        eventually("the child has written", || exists("file"));
        child.signal(SIGKILL);
    });
    assert!(exists("file"));
}

fn an_owner_that_exits_rolls_back() {
    let (mut held_open, writer) = pipe().unwrap();
    let owner = fork(move || {
        xbegin(PLAIN).unwrap();
        write("file", "");
        fork(sleep_for_ever);
        drop(writer);
    });
    owner.succeeds();
    assert_eq!(held_open.read(&mut [0]).unwrap(), 0, "the member has died");
    assert!(!exists("file"));
}

fn an_owner_that_is_killed_rolls_back() {
    let owner = Outsider::start();
    owner.run(|| {
        committed(PLAIN, || {
            write("file", "");
            pause();
        });
    });
    owner.process.signal(SIGKILL);
    assert!(!owner.process.wait().success());
    std::fs::File::create_new("file").unwrap();
}

fn detached_members_carry_on_outside() {
    let (mut begun, tell) = pipe().unwrap();
    let daemon = committed(PLAIN, || {
        raw::keep_outside(tell.as_fd()).and(raw::keep_outside(begun.as_fd())).unwrap();
        let daemon = fork(|| {
            write("inside", "");
            sys!(SYS_write, &tell, c"!", 1);
            eventually("the transaction has committed", || !is_inside());
            write("outside", "");
        });
        begun.read_exact(&mut [0]).unwrap();
        raw::detach().unwrap();
        daemon
    });
    daemon.succeeds();
    assert_eq!(names("."), ["inside", "outside"]);
}
