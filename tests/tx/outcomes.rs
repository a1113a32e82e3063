//! When `tx` commits, when it rolls back, and what it says.

use escrow_tests::{Disk, Output, Run};
use nix::sys::signal::Signal;

/// Runs `command` in an empty folder, and then lists the folder.
pub fn in_empty_folder(command: &str) -> Output {
    Run::snapshot().shell(&format!("cd /srv; {command}; status=$?; ls; exit $status"))
}

#[test]
fn success_commits_in_silence() {
    let output = in_empty_folder("tx touch made");
    assert_eq!((output.succeeds().as_str(), output.stderr.as_str()), ("made\n", ""));
}

#[test]
fn failure_rolls_back_with_one_line_and_the_status_of_a_shell() {
    for (command, status, cause) in [
        ("tx sh -c 'touch made; exit 7'", 7, "rolled back: sh exited with status 7"),
        ("tx sh -c 'touch made; kill -TERM $$'", 143, "rolled back: sh was killed by SIGTERM"),
        ("tx no-such-command", 127, "no-such-command: command not found"),
        ("tx /etc/passwd", 126, "/etc/passwd: Permission denied"),
        ("tx --no-such-option touch made", 125, "--no-such-option"),
    ] {
        let output = in_empty_folder(command);
        output.complains(status, cause);
        assert_eq!(output.exits(status), "", "{command}");
    }
}

#[test]
fn on_linux_it_refuses_and_runs_nothing() {
    let output = Run::snapshot().on_linux().shell("tx echo ran");
    output.complains(125, "transactions are not supported");
    assert_eq!(output.stdout, b"");
}

#[test]
fn a_log_survives_the_rollback() {
    let output = in_empty_folder("tx sh -c 'touch made; echo kept; exit 1' >log; cat log");
    assert_eq!(output.succeeds(), "kept\nlog\n");
}

#[test]
fn a_pipe_into_the_listed_folder_ends() {
    assert!(in_empty_folder("tx ls | tee out >/dev/null").succeeds().ends_with("out\n"));
}

#[test]
fn an_inner_tx_commits_only_with_the_outer() {
    assert_eq!(in_empty_folder("tx sh -c 'tx touch inner; touch outer'").succeeds(), "inner\nouter\n");
    assert_eq!(in_empty_folder("tx sh -c 'tx touch inner; exit 3'").exits(3), "");
}

#[test]
fn an_inner_failure_aborts_the_whole() {
    assert_eq!(in_empty_folder("tx sh -c 'touch outer; tx false; true'").exits(125), "");
}

#[test]
fn it_waits_for_what_the_command_left_running() {
    let output = in_empty_folder("tx sh -c '(sleep 3; touch late) &'");
    output.complains(0, "waiting for what sh left running: sh (");
    assert_eq!(output.succeeds(), "late\n");
}

#[test]
fn ctrl_c_exits_130_and_leaves_nothing() {
    let disk = Disk::debian();
    let before = disk.state();
    let running = disk.run().start_shell("exec tx sh -c 'rm -r /etc/apt; echo ready; exec sleep 60'");
    running.signal(Signal::SIGINT);
    running.finish().complains(130, "rolled back");
    disk.assert_state(&before);
}

#[test]
fn killing_tx_itself_rolls_back() {
    for (signal, status) in [("TERM", 143), ("KILL", 137)] {
        let script = format!(
            "coproc {{ exec tx sh -c 'touch made; echo begun; sleep 60'; }}
            pid=$COPROC_PID; read -u ${{COPROC[0]}}; kill -{signal} $pid; wait $pid"
        );
        assert_eq!(in_empty_folder(&script).exits(status), "");
    }
}

#[test]
fn su_and_chown_work_inside() {
    let script = "tx sh -c 'useradd al && mkdir own && chown al own && su al -c \"touch own/file\"' && stat -c %U own/*";
    assert_eq!(in_empty_folder(script).succeeds(), "al\nown\n");
}

#[test]
fn a_call_that_cannot_be_rolled_back_is_named() {
    let output = in_empty_folder("tx sh -c 'touch made; date -s tomorrow >/dev/null'");
    output.complains(125, "called clock_settime, which cannot be rolled back");
    assert_eq!(output.stdout, b"");
}
