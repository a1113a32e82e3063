//! `/proc/tx`.

use std::fs;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Outsider, Test, fork, tests};
use libtx::Flags;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    active_shows_members_and_who_waits_on_which_path,
    stats_count_commits_conflicts_and_aborts_by_cause,
    only_root_sets_the_policy_and_only_to_a_known_one,
    the_policy_decides_whether_urgency_beats_age,
];

const POLICY: &str = "/proc/tx/policy";

fn active_shows_members_and_who_waits_on_which_path() {
    let (writer, pid) = (Outsider::start(), std::process::id());
    let folder = std::env::current_dir().unwrap();
    let id = committed(PLAIN, || {
        write("a b\n", "");
        writer.begin(|| write("a b\n", ""));
        await_waiter(&writer);
        let (active, id) = (read("/proc/tx/active"), status().id);
        for expected in [
            format!("transaction {id} owner={pid} user=0 state=active age="),
            format!("\n  member pid={pid} name=transactions\n"),
            format!("\n  waiter pid={} transaction=- path={}/a\\x20b\\x0a\n", writer.pid(), folder.display()),
        ] {
            assert!(active.contains(&expected), "no {expected:?} in {active:?}");
        }
        id
    });
    assert!(!read("/proc/tx/active").contains(&format!("transaction {id} ")));
}

fn stats_count_commits_conflicts_and_aborts_by_cause() {
    let counters = || {
        let stats = read("/proc/tx/stats");
        [
            "commits",
            "aborts_requested",
            "aborts_conflict",
            "aborts_unsupported",
            "aborts_owner_died",
            "conflicts",
        ]
        .map(|name| {
            stats.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok()).unwrap()
        })
    };
    let (rival, before) = (rival(), counters());
    committed(PLAIN, || write("file", ""));
    aborted(PLAIN, || {});
    let _ = xbegin(Flags::NO_AUTO_RETRY).map(|_| lose_to(&rival));
    rival.finish();
    let _ = xbegin(PLAIN).map(|_| set_clock(0));
    fork(|| _ = xbegin(PLAIN)).succeeds();
    let gained: Vec<_> = counters().iter().zip(before).map(|(after, before)| after - before).collect();
    assert!(gained[..5] == [1; 5] && gained[5] > 0, "{gained:?}");
}

fn only_root_sets_the_policy_and_only_to_a_known_one() {
    assert_eq!(read(POLICY), "priority\n");
    assert_eq!(errno(fs::write(POLICY, "nonsense\n")), Some(Errno::EINVAL));
    let user = fork(|| {
        become_user(NOBODY);
        assert_eq!(errno(fs::write(POLICY, "timestamp\n")), Some(Errno::EACCES));
    });
    user.succeeds();
    for policy in ["timestamp\n", "dynamic\n", "priority\n"] {
        write(POLICY, policy);
        assert_eq!(read(POLICY), policy);
    }
}

fn the_policy_decides_whether_urgency_beats_age() {
    let rival = rival();
    let outcome = fork(|| {
        write(POLICY, "timestamp");
        committed(PLAIN, || {
            write(CONTESTED, "older");
            rival.begin(|| write(CONTESTED, "rival"));
            await_waiter(&rival);
        });
        rival.finish();

        // Here each lost attempt is worth one step of the rival's ten.
        write(POLICY, "dynamic");
        let attempt = xbegin(PLAIN).unwrap();
        if attempt > 0 {
            rival.finish();
        }
        if attempt < 10 {
            lose_to(&rival);
        }
        write(CONTESTED, "older");
        rival.begin(|| write(CONTESTED, "rival"));
        await_waiter(&rival);
        libtx::raw::xend().unwrap();
    });
    let outcome = outcome.wait();
    write(POLICY, "priority");
    assert!(outcome.success());
}
