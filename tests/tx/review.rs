//! The list of changes, the diff and the JSON. `docs/tx.md` has more cases, which the guides' test runs.

use escrow_tests::{Disk, INSTALL_SSH};

use crate::outcomes::in_empty_folder;

#[test]
fn a_summary_lists_and_commits_and_a_dry_run_only_lists() {
    let list = "A /srv/made\n1 added, 0 modified, 0 deleted, 0 renamed\n";
    let summary = in_empty_folder("tx -s touch made");
    assert_eq!((summary.succeeds().as_str(), summary.stderr.as_str()), ("made\n", list));
    for status in [0, 3] {
        let dry_run = in_empty_folder(&format!("tx -n sh -c 'touch made; exit {status}'"));
        assert!(dry_run.exits(status).is_empty() && dry_run.stderr.starts_with(list), "{dry_run}");
    }
}

#[test]
fn mounts_are_listed_and_commit_or_roll_back_with_the_files() {
    // The image has no `mount`.
    let script = r#"mkdir a b; work='perl -e "exit !!syscall 165, @ARGV, 0, 4096, 0" a b && touch b/file'
        tx -n sh -c "$work"; findmnt -no SOURCE b; tx --json /tmp/json sh -c "$work"; findmnt -no SOURCE b; cat /tmp/json"#;
    let output = in_empty_folder(script);
    let list = "A /srv/a/file\nmount /dev/vda[/srv/a] on /srv/b (ext4, rw,noatime)\n1 added,";
    assert!(output.stderr.starts_with(list), "{output}");
    let mount = r#""mounts":[{"action":"mounted","options":"rw,noatime","path":"/srv/b","root":"/srv/a","source":"/dev/vda","type":"ext4"}]"#;
    let printed = output.succeeds();
    assert!(printed.starts_with("/dev/vda[/srv/a]\n{") && printed.contains(mount), "{output}");
}

#[test]
fn the_list_of_an_install_is_what_debugfs_finds_changed() {
    let disk = Disk::debian();
    let before = disk.state();
    let output = disk.run().shell(&format!("tx --summary {INSTALL_SSH}"));
    output.succeeds();
    let after = disk.state();
    let mut listed = Vec::new();
    for line in output.stderr.lines() {
        match line.split_once(' ') {
            Some(("R", paths)) => listed.extend(paths.split(" -> ")),
            Some(("A" | "M" | "D", path)) => listed.push(path),
            _ => {}
        }
    }
    // Times that change as a side effect are not listed, nor are a folder's links.
    let is_folder =
        |path: &str| before.tree.get(path).is_some_and(|node| node.attributes.starts_with("directory"));
    let changes = before.tree.clone().without_times().changes(&after.tree.without_times());
    let missed =
        |change: &&String| !listed.contains(&&change[2..]) && !is_folder(change[2..].trim_end_matches('/'));
    assert_eq!(changes.iter().filter(missed).collect::<Vec<_>>(), [""; 0]);
    assert!(
        listed.contains(&"/usr/bin/ssh") && !listed.iter().any(|path| path.ends_with(".dpkg-new")),
        "{output}"
    );
}

#[test]
fn odd_names_pass_through_and_stay_plain_text() {
    let script = r#"name=$'-a b\n\e[31m\xff'; tx -s --json /tmp/json touch -- "$name" && rm -- "$name" && cat /tmp/json"#;
    let output = in_empty_folder(script);
    let json = output.succeeds();
    assert!(output.stderr.starts_with("A /srv/-a b\\n\\x1b[31m\\xff\n"), "{output}");
    assert!(
        json.contains("\"path\":\"/srv/-a b\\n\\u001b[31m\u{fffd}\"") && json.contains(",255]"),
        "{json}"
    );
}

#[test]
fn the_diff_follows_renames_and_shows_modes_but_no_binary_or_escape() {
    let script = r#"mkdir old; echo one >old/text; cp /bin/true binary
        tx -n --diff sh -c 'mv old new; printf "\033two\n" >new/text; chmod 600 new/text; echo >>binary' 2>&1"#;
    let output = in_empty_folder(script).succeeds();
    for expected in [
        "+++ /srv/binary\nBinary or very long, so not shown\n",
        "--- /srv/old/text\n+++ /srv/new/text\nWas mode 0644, owner 0:0; now mode 0600, owner 0:0\n",
        "-one\n+\\x1btwo\n",
    ] {
        assert!(output.contains(expected), "no {expected:?} in\n{output}");
    }
}

#[test]
fn json_tells_of_a_rollback() {
    let json = in_empty_folder("tx --json /tmp/json sh -c 'touch made; exit 3'; cat /tmp/json").succeeds();
    let changes = r#""changes":[{"action":"added","after":{"gid":0,"mode":"0644","size":0,"uid":0},"path":"/srv/made","type":"file"}]"#;
    let ending = r#""outcome":"rolled back","reason":"sh exited with status 3","status":3"#;
    assert_eq!(json, format!("{{{changes},{ending}}}\n"));
}

#[test]
fn what_cannot_work_is_refused_before_the_command_runs() {
    for (options, cause) in
        [("--json /missing/file", "cannot create /missing/file"), ("--ask", "--ask needs a terminal")]
    {
        let output = in_empty_folder(&format!("tx {options} echo ran"));
        output.complains(125, cause);
        assert_eq!(output.stdout, b"");
    }
    let nested = in_empty_folder("tx sh -c 'tx -n echo ran; touch outer'");
    nested.complains(0, "only the outermost tx");
    assert_eq!(nested.stdout, b"outer\n");
}

#[test]
fn a_folded_list_puts_old_files_first_and_calls_out_new_rights() {
    let script = r#"echo same >same; touch mode; ln -s old link; units=/etc/systemd/system
        tx -n --fold bash -ec 'mkdir -p tree/{1..40}/{a,b} $0/multi-user.target.wants; head -c 2048 /dev/zero >tree/1/a/f
            cp -p same t; mv t same; chown 1:1 mode; chmod 600 mode; ln -sf new link; install -m 4755 /dev/null suid; ln -s suid alias
            touch $0/x.service; ln -s ../x.service $0/multi-user.target.wants; useradd -M -u 1900 -G sudo -p hash ann' $units 2>&1 | grep -v ' /\(etc\|var\)/'"#;
    let expected = "M /srv/link (target old -> new)
M /srv/mode (mode 0644 -> 0600, owner root:root -> daemon:daemon)
A /srv/alias -> suid
A /srv/suid (4755 root:root, 0 B)
A /srv/tree/... (122 added, 2.0 KiB)
! enabled units: x.service
! new groups: ann (1900)
! new members: ann in sudo
! new passwords: ann
! new setuid: /srv/suid (root:root)
! new units: x.service
! new users: ann (1900)
";
    let output = in_empty_folder(script).succeeds();
    assert!(output.starts_with(expected) && output.contains("renamed, 1 of them identical\n"), "{output}");
}

#[test]
fn a_reinstall_folds_to_a_few_lines_and_filters_leave_the_json_whole() {
    let script = format!(
        "{INSTALL_SSH} >/dev/null; tx -n --fold {INSTALL_SSH} 2>&1 >/dev/null | grep -c '^[AMDR] '
        tx -n --only /srv --exclude '*.o' --json /tmp/json touch a a.o /tmp/b 2>&1; grep -o added /tmp/json | wc -l"
    );
    let output = in_empty_folder(&script).succeeds();
    let (count, rest) = output.split_once('\n').unwrap();
    let list = "A /srv/a\n3 added, 0 modified, 0 deleted, 0 renamed, 2 filtered out\ntx: rolled back: this was a dry run\n3\n";
    assert!(count.parse::<u32>().unwrap() < 10 && rest == list, "{output}");
}
