//! Shares that the guest writes, and shares that the host changes meanwhile.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use escrow_host::program::Checked;
use escrow_tests::{Background, Run, fixtures};

/// All that a share keeps of the tree in the working directory.
const DESCRIBE: &str = "export LC_ALL=C; { find . -mindepth 1 -printf '%p %y %m %l\\n'
    find . -type f -printf '%p %n %s %T@\\n' -exec md5sum {} +; } | sort";

fn guest_with(option: &str, dir: &Path) -> Background {
    let start = Run::new("start", &fixtures().image).flag("--snapshot");
    Background::start(start.option(option, format!("{}:/mnt", dir.display())))
}

fn in_share(guest: &Background, script: &str) -> String {
    guest.exec().shell(&format!("set -e; cd /mnt; {script}")).succeeds()
}

fn on_host(dir: &Path, script: &str) -> String {
    Command::new("bash").current_dir(dir).args(["-ec", script]).read().unwrap()
}

#[test]
fn a_commit_reaches_the_host_and_an_open_or_aborted_transaction_does_not() {
    let dir = tempfile::tempdir().unwrap();
    on_host(dir.path(), "echo old >source; mkdir gone; touch gone/file");
    let (guest, before) = (guest_with("--share-rw", dir.path()), on_host(dir.path(), DESCRIBE));
    let build = "cd /mnt; mkdir -p out/deep; cp -a /bin/ls out/deep; sed -i s/old/new/ source; rm -r gone";

    let open = guest.exec().start_shell(&format!("tx sh -ec '{build}; echo ready; cat; exit 3'"));
    assert_eq!(in_share(&guest, &format!("sync; {DESCRIBE}")), before);
    assert_eq!(on_host(dir.path(), DESCRIBE), before);
    open.finish().exits(3);
    assert_eq!(in_share(&guest, &format!("sync; {DESCRIBE}")), before);
    assert_eq!(on_host(dir.path(), DESCRIBE), before);

    let after = in_share(&guest, &format!("tx sh -ec '{build}'; cmp /bin/ls out/deep/ls; {DESCRIBE}"));
    assert_eq!(on_host(dir.path(), DESCRIBE), after);
    assert_eq!(on_host(dir.path(), "cat source; ls -A"), "new\nout\nsource\n");
}

/// Each round is one change set, so names swap, directories trade places, and open files lose their names.
#[test]
fn random_changes_leave_on_the_host_what_they_leave_on_a_disk() {
    const CHANGE: &str = r#"srand shift; chdir shift;
        sub name { join '/', map { (qw(a b c))[rand 3] } 0..rand 3 }
        for (1..60) {
            my ($x, $y, $n) = (name, name, int rand 20000);
            (sub { mkdir $x }, sub { mkdir $x }, sub { rename $x, $y }, sub { rename $x, $y }, sub { link $x, $y },
             sub { unlink $x }, sub { rmdir $x }, sub { truncate $x, $n }, sub { symlink 'nowhere', $x if $n < 4000 },
             sub { -f $x and chmod 0400 | $n & 0377, $x },
             sub { -l $x or open my $file, '>>', $x or return; push @open, $file; syswrite $file, "$_ " x $n if $file },
            )[rand 11]->()
        }"#;
    let (dir, seed) = (tempfile::tempdir().unwrap(), fastrand::u32(..1 << 30));
    println!("seed {seed}");
    let guest = guest_with("--share-rw", dir.path());
    let without_times = DESCRIBE.replace(" %T@", "");
    for batch in 0..3 {
        let script = format!(
            "mkdir -p /srv/model; for round in 1 2 3 4; do for dir in /mnt /srv/model; do
                tx perl -e \"$CHANGE\" $(({seed} + {batch} * 10 + round)) $dir; done; done
            sync; cd /srv/model; {without_times}"
        );
        let expected =
            guest.exec().option("--env", format!("CHANGE={CHANGE}")).shell(&format!("set -e; {script}"));
        assert_eq!(on_host(dir.path(), &without_times), expected.succeeds());
        assert_eq!(in_share(&guest, DESCRIBE), on_host(dir.path(), DESCRIBE));
    }
    assert_ne!(on_host(dir.path(), DESCRIBE), "");
}

#[test]
fn a_closed_file_is_on_the_host_and_one_with_no_name_can_still_be_read() {
    let dir = tempfile::tempdir().unwrap();
    on_host(dir.path(), "mkdir old; echo orphan >old/file");
    let run = Run::snapshot().option("--share-rw", format!("{}:/mnt", dir.path().display()));
    let running = run.start_shell(
        "cd /mnt; exec 3<old/file; rm -r old; echo closed >new; echo ready; cat; ls -A; cat <&3",
    );
    assert_eq!(on_host(dir.path(), "ls; cat new"), "new\nclosed\n");
    assert_eq!(running.finish().succeeds(), "new\norphan\n");
    assert_eq!(on_host(dir.path(), "ls -A"), "new\n");
}

#[test]
fn nothing_leads_out_of_the_folder() {
    let dir = tempfile::tempdir().unwrap();
    let (share, outside) = (dir.path().join("share"), dir.path().join("outside"));
    on_host(dir.path(), "mkdir -p share/swapped outside; echo secret >outside/file");
    symlink(&outside, share.join("absolute")).unwrap();
    symlink("../outside", share.join("relative")).unwrap();
    let (guest, before) = (guest_with("--share-rw", &share), on_host(&outside, DESCRIBE));
    let script = "for way in absolute relative ../outside; do
            if cat $way/file || echo lost >$way/file || touch $way/new; then exit 1; fi; done
        if mknod disk b 8 0; then exit 2; fi; cp /bin/true set-id; chmod 6755 set-id";
    assert_eq!(in_share(&guest, script), "");
    assert_eq!(share.join("set-id").metadata().unwrap().permissions().mode() & 0o7777, 0o755);

    // The directory turns into a link between the guest's change and its write-back.
    let open = guest.exec().start_shell("tx sh -ec 'echo lost >/mnt/swapped/file; echo ready; cat'");
    on_host(&share, "rmdir swapped; ln -s ../outside swapped");
    open.finish().succeeds();
    assert_eq!(on_host(&outside, DESCRIBE), before);
}

#[test]
fn the_next_open_sees_what_the_host_has_changed() {
    for option in ["--share", "--share-rw"] {
        let dir = tempfile::tempdir().unwrap();
        let files =
            "for name in grows shrinks same replaced removed retyped moved/file; do seq 3000 >$name; done";
        on_host(dir.path(), &format!("mkdir moved; {files}; touch -d 2020-01-01 *; ln -s grows link"));
        let guest = guest_with(option, dir.path());
        let look = |script: &str| assert_eq!(in_share(&guest, script), on_host(dir.path(), script));
        look(&format!("test ! -e new; {DESCRIBE}"));
        let change = "seq 5000 >>grows; truncate -s 10 shrinks; printf X 1<>same; echo other >x; mv x replaced
            rm removed retyped; mkdir retyped; echo new >new; touch listed; mv moved retyped; ln -sf same link";
        on_host(dir.path(), change);
        look("md5sum grows shrinks same replaced new link retyped/moved/file; test ! -e removed");
        look(DESCRIBE);
    }
}

#[test]
fn a_change_of_mode_keeps_what_the_host_appended_and_rmdir_spares_what_the_host_made() {
    let dir = tempfile::tempdir().unwrap();
    on_host(dir.path(), "echo one >log; mkdir folder");
    let guest = guest_with("--share-rw", dir.path());
    let open = guest.exec().start_shell("cd /mnt; tx sh -ec 'chmod 600 log; rmdir folder; echo ready; cat'");
    on_host(dir.path(), "echo two >>log; touch folder/precious");
    open.finish().succeeds();
    assert_eq!(fs::read_to_string(dir.path().join("log")).unwrap(), "one\ntwo\n");
    assert_eq!(in_share(&guest, "cat log; stat -c %a log; ls folder"), "one\ntwo\n600\nprecious\n");
}
