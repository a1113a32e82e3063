//! What `tx` does about the peers of its command.

use escrow_tests::Run;

use crate::Echo;

const ASK: &str = "exec 3<>$ECHO; echo hello >&3; head -n 1 <&3";

#[test]
fn the_list_the_json_and_a_rollback_name_the_peer() {
    let echo = Echo::start();
    let output =
        echo.guest().shell(&format!("tx --dry-run --json /tmp/json bash -c '{ASK}' 2>&1; cat /tmp/json"));
    let peer = format!("tcp 10.0.2.2:{}", echo.port);
    let expected = format!(
        r#"hello
N {peer} (reached)
0 added, 0 modified, 0 deleted, 0 renamed
tx: rolled back: this was a dry run
tx: not undone: what was sent to {peer}
{{"changes":[],"outcome":"rolled back","peers":[{{"contact":"reached","name":"{peer}"}}],"reason":"this was a dry run","status":0}}
"#
    );
    assert_eq!(output.succeeds(), expected);
}

#[test]
fn with_no_network_nothing_leaves() {
    let echo = Echo::start();
    let output = echo.guest().command(["tx", "--no-network", "bash", "-ec", ASK]);
    output.exits(1);
    let refusal = format!("tx: --no-network refused tcp 10.0.2.2:{}\n", echo.port);
    assert!(
        output.stderr.contains("Network is unreachable") && output.stderr.ends_with(&refusal),
        "{output}"
    );
    assert_eq!(echo.connections(), 0);
}

#[test]
fn a_dry_run_talks_to_a_server_on_this_machine_only_when_told() {
    let script = format!(
        r#"coproc perl -MIO::Socket::INET -e '$listener = IO::Socket::INET->new(LocalPort => 7, Listen => 1);
            syswrite STDOUT, "ready\n"; while ($client = $listener->accept) {{ <$client>; print $client ++$count, "\n" }}'
        read -u ${{COPROC[0]}}; export ECHO=/dev/tcp/127.0.0.1/7
        for options in -n '-n --live-local' --no-network; do tx $options bash -ec '{ASK}' 2>&1 | grep '^N\|^[0-9]$'; done
        tx bash -ec '{ASK}'"#
    );
    assert_eq!(
        Run::snapshot().shell(&script).succeeds(),
        "N tcp 127.0.0.1:7 (refused)\n1\nN tcp 127.0.0.1:7 (reached)\n2\n"
    );
}

#[test]
fn a_command_that_has_sent_something_runs_again_only_with_retries() {
    for (options, status, message, connections) in
        [("", 125, "a rerun would send again", 1), ("--retries 1", 0, "retry 1 of 1", 2)]
    {
        let script = format!(
            r#"cd /srv; echo none >file
            coproc tx sh -c 'echo begun; read go; echo older >file'
            read -u ${{COPROC[0]}}; exec 4>&${{COPROC[1]}}
            tx {options} bash -c '{ASK} >&2; grep -q older file || {{ echo younger >file; echo go; sleep 60; }}' >&4
            status=$?; wait; exit $status"#
        );
        let echo = Echo::start();
        let output = echo.guest().shell(&script);
        output.exits(status);
        assert!(output.stderr.contains(message) && echo.connections() == connections, "{output}");
    }
}
