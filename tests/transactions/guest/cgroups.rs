//! Control groups in a transaction.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::ExitStatusExt;

use escrow_guest_tests::cgroups::*;
use escrow_guest_tests::events::{notices, notifier, watch};
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, eventually, fork, sys, tests, try_sys};
use libc::*;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    changes_are_unseen_until_the_commit_and_undone_by_an_abort,
    a_watcher_hears_of_a_move_at_the_commit,
    a_group_cannot_go_while_a_transaction_moves_a_process_there,
    new_limits_bind_members_at_once_and_nobody_else,
    kill_and_freeze_reach_outsiders_at_the_commit,
    reading_holds_up_nobody,
];

fn changes_are_unseen_until_the_commit_and_undone_by_an_abort() {
    start(&["a", "gone"]);
    let (outsider, pid) = (Outsider::start(), std::process::id());
    let change = || {
        fs::create_dir("g/a/new")
            .and(fs::remove_dir("g/gone"))
            .and(chown("g/a", Some(NOBODY), None))
            .unwrap();
        set("g/a/cgroup.subtree_control", "+pids");
        set("g/a/memory.max", "1G");
        enter("a/new");
    };
    let changed = move || {
        [
            exists("g/a/new"),
            !exists("g/gone"),
            fs::metadata("g/a").unwrap().uid() == NOBODY,
            get("g/a/cgroup.subtree_control") == "pids",
            get("g/a/memory.max") != "max",
            group_of(pid) != "/",
            get("g/a/pids.current") != "0",
            count("g/a/cgroup.events", "populated") == 1,
        ]
    };
    let inside = || {
        change();
        let child = fork(|| _ = sys!(SYS_pause));
        assert_eq!((changed(), group_of(child.pid)), ([true; 8], "a/new".into()));
        assert!(outsider.ask(move || changed() == [false; 8] && group_of(child.pid) == "/"));
        child.signal(SIGKILL);
        child.wait();
    };
    aborted(PLAIN, inside);
    assert_eq!(changed(), [false; 8]);
    committed(PLAIN, inside);
    assert!(outsider.ask(move || changed() == [true; 8]));
    // The abort has left nothing in the count that the limit goes by.
    set("g/a/pids.max", 2);
    fork(|| assert_eq!(try_sys!(SYS_fork), Err(Errno::EAGAIN))).succeeds();
}

fn a_watcher_hears_of_a_move_at_the_commit() {
    start(&["a"]);
    let notifier = notifier();
    watch(notifier, c"g/a/cgroup.events", IN_MODIFY).unwrap();
    aborted(PLAIN, || enter("a"));
    assert_eq!(notices(notifier), []);
    committed(PLAIN, || enter("a"));
    assert_eq!(notices(notifier), [(IN_MODIFY, String::new())]);
}

fn a_group_cannot_go_while_a_transaction_moves_a_process_there() {
    start(&["a"]);
    abort_against(|| enter("a"), || fs::remove_dir("g/a").unwrap());
    assert_eq!(group_of("self"), "/");
}

fn new_limits_bind_members_at_once_and_nobody_else() {
    start(&["a"]);
    enter("a");
    let outsider = Outsider::start();
    outsider.run(|| take_memory(16 * MIB));
    aborted(PLAIN, || {
        set("g/a/pids.max", 2);
        assert_eq!(try_sys!(SYS_fork), Err(Errno::EAGAIN));
        outsider.run(|| fork(|| {}).succeeds());
        set("g/a/pids.max", "max");
        set("g/a/memory.max", 28 * MIB);
        assert_eq!(fork(|| take_memory(24 * MIB)).wait().signal(), Some(SIGKILL));
        outsider.run(|| fork(|| take_memory(24 * MIB)).succeeds());
    });
    fork(|| take_memory(24 * MIB)).succeeds();
}

fn kill_and_freeze_reach_outsiders_at_the_commit() {
    start(&["a"]);
    let outsider = Outsider::start();
    outsider.run(|| enter("a"));
    let stop_all = |file| {
        set(file, 1);
        assert!(outsider.ask(|| count("g/a/cgroup.events", "frozen") == 0));
    };
    aborted(PLAIN, || {
        let member = fork_in("a", || _ = sys!(SYS_pause));
        eventually("the member is there", || group_of(member.pid) == "a");
        ["g/a/cgroup.freeze", "g/a/cgroup.kill"].into_iter().for_each(stop_all);
        assert_eq!(member.wait().signal(), Some(SIGKILL));
    });
    committed(PLAIN, || stop_all("g/a/cgroup.freeze"));
    eventually("the outsider is frozen", || count("g/a/cgroup.events", "frozen") == 1);
    committed(PLAIN, || set("g/a/cgroup.kill", 1));
    assert_eq!(outsider.process.wait().signal(), Some(SIGKILL));
}

fn reading_holds_up_nobody() {
    start(&["a"]);
    let outsider = Outsider::start();
    committed(PLAIN, || {
        assert_eq!([get("g/a/memory.max"), get("g/a/cgroup.procs"), group_of("self")], ["max", "", "/"]);
        outsider.run(|| {
            set("g/a/memory.max", "1G");
            fs::create_dir("g/a/b").and(fs::remove_dir("g/a/b")).unwrap();
            enter("a");
        });
    });
}
