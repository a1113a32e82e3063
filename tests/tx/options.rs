//! The options of `tx`.

use escrow_tests::Disk;

use crate::outcomes::in_empty_folder;

#[test]
fn the_check_sees_the_changes_and_decides() {
    assert_eq!(in_empty_folder("tx --check 'test -e made' touch made").succeeds(), "made\n");
    assert_eq!(in_empty_folder("tx --check 'test ! -e made' touch made").exits(1), "");
}

#[test]
fn a_time_out_rolls_back_even_while_waiting_for_a_daemon() {
    for script in ["touch made; sleep 60", "touch made; sleep 60 &"] {
        assert_eq!(in_empty_folder(&format!("tx --timeout 1 sh -c '{script}'")).exits(124), "");
    }
}

#[test]
fn a_commit_without_sync_reaches_the_disk_by_power_off() {
    let disk = Disk::debian();
    let before = disk.state();
    disk.run().shell("tx --no-sync touch /srv/made").succeeds();
    assert_eq!(disk.changes_since(&before), ["M /srv", "A /srv/made"]);
}

#[test]
fn the_list_shows_a_transaction_only_while_it_is_open() {
    let script = "coproc tx sh -c 'echo $$; read go'
        read -u ${COPROC[0]} member; tx --list | grep -cw $member
        echo >&${COPROC[1]}; wait; tx --list | grep -cw $member; true";
    let counts = in_empty_folder(script).succeeds();
    assert!(!counts.starts_with('0') && counts.ends_with("\n0\n"), "{counts}");
}

#[test]
fn detach_commits_at_once_and_the_daemon_goes_on_outside() {
    let daemon = "until test -e go; do sleep 0.1; done; touch late";
    let script = format!(
        "tx --detach sh -c 'touch made; ({daemon}) &' && echo * && tx --list
        touch go; until test -e late; do sleep 0.1; done"
    );
    assert_eq!(in_empty_folder(&script).succeeds(), "made\ngo\nlate\nmade\n");
}
