//! What `tx` does about processes outside: its queue, its signals, and those that it holds up.

use crate::outcomes::in_empty_folder;

/// It ends cleanly on `SIGTERM`, and is nobody's child.
const DAEMON: &str = r#"(perl -e '$0 = "daemon"; $SIG{TERM} = sub { open F, ">/tmp/clean"; exit }; open P, ">/tmp/new"; print P $$; close P;
    rename "/tmp/new", "/tmp/pid"; sleep 600' &); until test -e /tmp/pid; do sleep 0.01; done; pid=$(cat /tmp/pid)"#;

#[test]
fn the_queue_runs_in_order_after_the_commit_and_never_after_a_rollback() {
    let script =
        "work='touch made; tx --after \"echo 1 \\$(tx --list) \\$(ls)\"; tx --after \"exit 4\" true; echo 0'
        tx --after 'echo never' sh -c \"$work; false\"; tx -n --after 'echo last' sh -c \"$work\" 2>&1
        tx --after 'echo last' sh -c \"$work\"";
    let output = in_empty_folder(script);
    let list = "A /srv/made\nQ echo 1 $(tx --list) $(ls)\nQ exit 4\nQ echo last\n1 added, 0 modified, 0 deleted, 0 renamed";
    let expected = format!("0\n0\n{list}\ntx: rolled back: this was a dry run\n0\n1 made\nlast\nmade\n");
    assert_eq!(output.exits(123), expected);
    assert!(output.stderr.ends_with("tx: `exit 4` failed with status 4; the commit stands\n"), "{output}");
}

#[test]
fn a_member_of_another_user_cannot_add_to_the_queue() {
    let output = in_empty_folder("tx setpriv --reuid nobody tx --after 'touch made'");
    assert_eq!(output.exits(125), "");
    assert!(output.stderr.contains("Permission denied"), "{output}");
    in_empty_folder("tx --after true").complains(125, "--after needs a command");
}

#[test]
fn a_held_signal_is_listed_and_a_harsher_one_rolls_back_with_the_remedy() {
    let stop = "start-stop-daemon --stop --retry TERM/1/KILL/1 --pidfile /tmp/pid";
    let script = format!(
        "{DAEMON}; exec 2> >(sed s/$pid/PID/ >/tmp/log); tx -n kill -HUP $pid; tx sh -c 'touch made; {stop} || true'; echo $?
        kill -0 $pid && tx --live-signals sh -c 'kill $0; until test -e /proc/$0/exe; test $? = 1; do sleep 0.01; done; false' $pid
        ls /tmp/clean; exec 2>&-; wait $!; cat /tmp/log"
    );
    let output = in_empty_folder(&script).succeeds();
    for expected in [
        "125\n/tmp/clean\nS SIGHUP to daemon (PID) (held)\n",
        "rolled back: daemon (PID) gets no signal before the commit, and was sent both SIGTERM and SIGKILL; --live-signals",
        "not undone: what was sent to daemon (PID)\n",
    ] {
        assert!(output.contains(expected) && !output.contains("made"), "no {expected:?} in\n{output}");
    }
}

#[test]
fn tx_says_whom_it_holds_up() {
    let script = "mkfifo /tmp/go; { read </tmp/go; touch file; } &
        tx sh -c 'touch file; echo >&2; read line' < <(until grep -qs holding /tmp/log; do sleep 0.1; done; echo) 2> >(
            read; echo >/tmp/go; cat >/tmp/log); wait; sed 's/[0-9]//g' /tmp/log";
    assert_eq!(in_empty_folder(script).succeeds(), "tx: holding up touch (), which needs /srv/file\nfile\n");
}
