//! What others see of an open transaction, and two transactions on one file.

use escrow_tests::Run;

/// Looks from outside while the changes are made but their maker is still running, and again afterwards.
/// The maker goes on only after the first look, so a reader that waited for it would never finish.
fn look_during_and_after(wrapper: &str) -> String {
    let script = format!(
        r#"
        mkdir /srv/d; cd /srv/d; echo old >file; touch gone; cp /bin/false program
        look() {{ echo "$(cat file)" $(ls) "$(./program; echo $?)"; }}
        coproc {wrapper} sh -c 'echo new >file; rm gone; touch made; cp /bin/true program; echo done; read go'
        maker=$COPROC_PID
        read -u ${{COPROC[0]}} && look
        echo go >&${{COPROC[1]}}
        wait $maker && look"#
    );
    Run::snapshot().shell(&script).succeeds()
}

#[test]
fn cat_ls_and_exec_see_the_old_state_without_waiting_and_then_all_of_the_new() {
    assert_eq!(look_during_and_after("tx"), "old file gone program 1\nnew file made program 0\n");
}

#[test]
fn control_without_tx_they_see_the_new_state_at_once() {
    assert_eq!(look_during_and_after("env"), "new file made program 0\n".repeat(2));
}

/// Four shells each add one to a file ten times, pausing between the read and the write.
fn count_to_forty(wrapper: &str) -> u32 {
    let script = format!(
        r#"
        cd /srv; echo 0 >n
        count() {{ for i in {{1..10}}; do {wrapper} sh -c 'read n <n; sleep 0.05; echo $((n + 1)) >n'; done; }}
        count & count & count & count & wait; cat n"#
    );
    Run::snapshot().shell(&script).succeeds().trim().parse().unwrap()
}

#[test]
fn four_shells_that_each_add_one_ten_times_end_at_forty() {
    assert_eq!(count_to_forty("tx"), 40);
}

#[test]
fn control_without_tx_updates_are_lost() {
    assert!(count_to_forty("") < 40);
}

#[test]
fn a_transaction_that_waits_says_for_whom_and_on_which_path() {
    let script = r#"
        cd /srv; echo none >file
        coproc { exec tx sh -c 'echo older >file; echo begun; read go'; }
        older=$COPROC_PID; read -u ${COPROC[0]}; exec 3>&${COPROC[1]}
        tx sh -c 'echo younger >>file' 2>/tmp/log 3>&- &
        until test -s /tmp/log; do sleep 0.1; done
        echo go >&3; wait; sed "s/ $older,/ PID,/" /tmp/log; cat file"#;
    let message = "tx: waiting for the transaction of process PID, which holds /srv/file";
    assert_eq!(Run::snapshot().shell(script).succeeds(), format!("{message}\nolder\nyounger\n"));
}

/// The older transaction starts first, and writes a file once the younger has written it. The younger
/// runs `prelude` first, and in its first attempt waits to lose.
fn lose_a_conflict(options: &str, prelude: &str) -> escrow_tests::Output {
    let script = format!(
        r#"
        cd /srv; echo none >file; echo input >input
        coproc tx sh -c 'echo begun; read go; echo older >file'
        read -u ${{COPROC[0]}}; exec 3>&${{COPROC[1]}}
        tx {options} sh -c '{prelude} grep -q older file || {{ echo younger >file; echo go; sleep 60; }}' <input >&3
        status=$?; wait; cat file; exit $status"#
    );
    Run::snapshot().shell(&script)
}

#[test]
fn the_loser_of_a_conflict_says_so_and_runs_again() {
    let output = lose_a_conflict("", "");
    output.complains(0, "/srv/file; retry 1 of 10");
    assert_eq!(output.succeeds(), "older\n");
}

#[test]
fn the_loser_gives_up_when_it_has_no_retries() {
    lose_a_conflict("--retries 0", "").complains(125, "no retries left");
}

#[test]
fn the_loser_gives_up_once_it_has_consumed_input() {
    lose_a_conflict("", "read line;").complains(125, "input cannot be read again");
}
