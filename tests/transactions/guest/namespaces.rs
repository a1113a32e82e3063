//! Namespaces in transactions: they roll back, nobody outside sees them, and they give no right over a transaction.

use std::fs::{self, File};

use escrow_abi::MS_PHANTOM_TARGET;
use escrow_guest_tests::mounts::{mount, tmpfs};
use escrow_guest_tests::namespaces::*;
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Outsider, Test, eventually, fork, sys, tests, try_sys};
use libc::*;
use libtx::{Flags, raw};

use crate::support::{CONTESTED, PLAIN, aborted, await_abort, await_waiter, committed, exists, read, write};

pub const TESTS: &[Test] = tests![
    every_namespace_of_a_thread_rolls_back,
    an_outsider_cannot_reach_a_namespace_that_is_not_committed,
    the_maps_of_an_older_namespace_cannot_be_written_inside,
    an_abort_ends_the_processes_of_a_new_namespace,
    an_older_namespace_gets_a_new_init_after_an_abort,
    a_transaction_can_run_inside_a_container,
    root_of_a_namespace_cannot_win_against_root,
    all_its_users_count_as_the_one_who_made_it,
    the_committed_tree_shows_a_sandbox_no_more_than_its_mounts,
    a_user_cannot_plant_a_phantom,
];

const USER: u32 = 1234;

fn error<T>(outcome: std::io::Result<T>) -> Option<Errno> {
    outcome.err().map(errno_of)
}

fn every_namespace_of_a_thread_rolls_back() {
    let state = || {
        (
            ["user", "mnt", "uts", "pid_for_children"].map(|kind| name_of("self", kind)),
            host_name(),
            sys!(SYS_getuid),
        )
    };
    let enter = || {
        unshare_as_root(CLONE_NEWNS | CLONE_NEWUTS | CLONE_NEWPID);
        set_host_name("inner").unwrap();
    };
    become_user(USER);
    let before = state();
    for flags in [PLAIN, Flags::NO_USER_ROLLBACK] {
        aborted(flags, enter);
        assert_eq!((state(), set_host_name("outer")), (before.clone(), Err(Errno::EPERM)));
    }
    committed(PLAIN, enter);
    assert_eq!((sys!(SYS_getuid), &*host_name()), (0, "inner"));
    fork(|| assert_eq!(sys!(SYS_getpid), 1)).succeeds();
}

fn an_outsider_cannot_reach_a_namespace_that_is_not_committed() {
    let outsider = Outsider::start();
    let refuses = |pid: i32, name: &'static str| {
        outsider.ask(move || error(File::open(format!("/proc/{pid}/{name}"))) == Some(Errno::EACCES))
    };
    let files = ["ns/user", "ns/uts", "ns/pid", "uid_map", "setgroups"];
    let child = committed(PLAIN, || {
        raw::detach().unwrap();
        unshare_as_root(CLONE_NEWUTS | CLONE_NEWPID);
        let child = fork(sleep_for_ever);
        assert_eq!(files.map(|name| refuses(child.pid, name)), [true; _]);
        child
    });
    eventually("the child has left the transaction", || !files.iter().any(|name| refuses(child.pid, name)));
}

fn the_maps_of_an_older_namespace_cannot_be_written_inside() {
    sys!(SYS_unshare, CLONE_NEWUSER);
    let map = || error(fs::write("/proc/self/uid_map", "5 0 1"));
    aborted(Flags::ERROR_UNSUPPORTED, || assert_eq!(map(), Some(Errno::ENOTXSUPPORT)));
    assert_eq!((map(), sys!(SYS_getuid)), (None, 5));
}

fn an_abort_ends_the_processes_of_a_new_namespace() {
    aborted(PLAIN, || {
        fork_init(|| {
            fork(|| {
                write("forked", "");
                sleep_for_ever();
            });
            sleep_for_ever();
        });
        eventually("both run", || exists("forked"));
    });
    assert_eq!(try_sys!(SYS_wait4, -1, 0, WNOHANG, 0), Err(Errno::ECHILD));
}

fn an_older_namespace_gets_a_new_init_after_an_abort() {
    sys!(SYS_unshare, CLONE_NEWPID);
    aborted(PLAIN, || _ = fork(sleep_for_ever));
    committed(PLAIN, || fork(|| assert_eq!(sys!(SYS_getpid), 1)).succeeds());
    assert_eq!(try_sys!(SYS_fork), Err(Errno::ENOMEM));
}

fn a_transaction_can_run_inside_a_container() {
    let outsider = Outsider::start();
    outsider.run(|| _ = raw::xbegin(PLAIN).unwrap());
    let (pid, shown) = (outsider.pid(), read("/proc/tx/active"));
    assert!(shown.contains(&format!("owner={pid} ")));
    let init = fork_init(|| {
        sys!(SYS_unshare, CLONE_NEWNS);
        mount("none", "/proc", "proc", 0, "").unwrap();
        assert_eq!(read("/proc/tx/active"), "");
        aborted(PLAIN, || {
            assert!(read("/proc/tx/active").contains("  member pid=1 "));
            assert!(raw::invite(pid).is_err());
        });
        assert_eq!(raw::last_abort().unwrap().pid, Some(1));
    });
    init.succeeds();
}

fn root_of_a_namespace_cannot_win_against_root() {
    write(CONTESTED, "");
    let [confined, free] = [(); 2].map(|()| crate::support::rival());
    confined.run(|| {
        unshare_as_root(0);
        assert_eq!(error(fs::write("/proc/tx/policy", "priority")), Some(Errno::EPERM));
    });
    aborted(PLAIN, || {
        write(CONTESTED, "root");
        confined.begin(|| write(CONTESTED, "confined"));
        await_waiter(&confined);
    });
    confined.finish();

    raw::xbegin(Flags::NO_USER_ROLLBACK).unwrap();
    write(CONTESTED, "root");
    free.begin(|| write(CONTESTED, "free"));
    await_abort();
    raw::xabort(true).unwrap();
}

fn all_its_users_count_as_the_one_who_made_it() {
    let maker = Outsider::start();
    maker.run(|| {
        become_user(USER);
        sys!(SYS_unshare, CLONE_NEWUSER);
    });
    fs::write(format!("/proc/{}/uid_map", maker.pid()), format!("0 {FIRST_ID} 1000")).unwrap();
    maker.run(|| {
        sys!(SYS_setuid, 5);
        raw::xbegin(PLAIN).unwrap();
    });
    assert!(read("/proc/tx/active").contains(&format!("owner={} user={USER} ", maker.pid())));
}

fn the_committed_tree_shows_a_sandbox_no_more_than_its_mounts() {
    fs::create_dir("dir").and(fs::write("dir/secret", "")).unwrap();
    aborted(PLAIN, || {
        sys!(SYS_unshare, CLONE_NEWNS);
        tmpfs("dir");
        assert!(raw::open_committed("dir/secret").is_ok());
        let sandbox = fork(|| {
            become_user(USER);
            assert!(raw::open_committed("dir/secret").is_err());
            unshare_as_root(CLONE_NEWNS);
            assert!(raw::open_committed("dir/secret").is_err());
        });
        sandbox.succeeds();
    });
}

fn a_user_cannot_plant_a_phantom() {
    become_user(USER);
    unshare_as_root(CLONE_NEWNS);
    assert_eq!(mount("none", "absent", "tmpfs", MS_PHANTOM_TARGET, ""), Err(Errno::EPERM));
}
