//! `--record`, `--history`, `--undo`, `--forget` and `--verify`.

use escrow_tests::{Disk, INSTALL_SSH, Run};

use crate::outcomes::in_empty_folder;

/// `snap` prints all that an undo must restore, with a digest of each file and the names that share an inode.
const SNAP: &str = r#"snap() {
    find . -printf '%p %y %m %U:%G %n %T@ %l\n' | sort; find . -type f -exec md5sum {} + | sort -k 2
    find . -type f -links +1 -printf '%i %p\n' | sort -k 2 | awk '{ group[$1] = group[$1] " " $2 } END { for (i in group) print group[i] }' | sort
    find . | sort | perl -lne '$b = "\0" x 99; $n = syscall 192, $_, $k = "user.k", $b, 99; print "$_ ", substr $b, 0, $n if $n > 0'
}"#;

#[test]
fn an_undo_restores_every_kind_of_change_and_can_itself_be_undone() {
    let script = r#"cd /srv; set -e
        xattr() { perl -e 'syscall(188, @ARGV[0, 1], $ARGV[2], 1, 0) and die $!' $1 user.k $2; }
        mkdir -p a/b/c gone/deep swap1 swap2 remade; for f in a/b/c/f gone/deep/f swap1/x swap2/y remade/old edited replaced mode backup kind $'odd\n\xff'; do echo $f >"$f"; done
        echo both >twin1; ln twin1 twin2; echo one >left; ln left a/lost; ln -s edited link; mkfifo fifo; mknod null c 1 3
        truncate -s 20G sparse; echo end >>sparse; chown 7:8 gone/deep/f; chmod 4751 gone/deep/f; chmod 500 gone; xattr mode v; xattr gone/deep w
        mv sparse /var/tmp; touch -d 2001-02-03 * a/b; export -f xattr
        before=$(snap)
        tx --record bash -ec 'mkdir -p new/inner; mv a/b new/inner/b; echo more >>new/inner/b/c/f; mv a new/a; rm new/a/lost; touch new/inner/b/c/g
            rm -r gone remade twin? fifo null odd* kind /var/tmp/sparse; mkdir remade kind; touch remade/new kind/f gone
            mv swap1 t; mv swap2 swap1; mv t swap2; echo 2 >edited; echo 2 >t; mv t replaced; mv backup backup~; echo 2 >backup
            ln -sf mode link; chown 5 mode; chmod 600 mode; xattr mode x'
        after=$(snap); test "$after" != "$before"
        tx --undo; diff <(echo "$before") <(snap); du -sm /var/lib/tx /var/tmp/sparse | cut -f 1; tail -c 4 /var/tmp/sparse
        tx --undo; diff <(echo "$after") <(snap)
        tx --undo 1; diff <(echo "$before") <(snap)
        tx --history | cut -f 1,3,4 | cut -c -20"#;
    let output = Run::snapshot().shell(&format!("{SNAP}\n{script}"));
    let history =
        "1\troot\tbash -ec 'mkd\n2\troot\ttx --undo 1\n3\troot\ttx --undo 2\n4\troot\ttx --undo 1\n";
    assert_eq!(output.succeeds(), format!("1\n1\nend\n{history}"));
    assert_eq!(output.stderr, "");
}

#[test]
fn debugfs_finds_an_install_undone_after_a_reboot_and_a_later_file_kept() {
    let disk = Disk::debian();
    let before = disk.state();
    disk.run().shell(&format!("tx --record {INSTALL_SSH}")).succeeds();
    assert!(disk.changes_since(&before).contains(&"A /usr/bin/ssh".into()));
    let output = disk.run().shell("echo mine >/etc/ssh/mine; tx --undo && tx --forget all");
    assert_eq!(
        (output.succeeds().as_str(), output.stderr.as_str()),
        ("", "tx: keeping folders that hold later files: /etc/ssh\n")
    );
    let changes = before.tree.without_times().changes(&disk.state().tree.without_times());
    assert_eq!(
        changes,
        ["M /etc", "A /etc/ssh", "A /etc/ssh/mine", "M /var/lib", "A /var/lib/tx", "A /var/lib/tx/last"]
    );
}

#[test]
fn an_undo_refuses_what_has_changed_since_and_force_loses_nothing() {
    let script = "echo 1 | tee same edited gone >/dev/null; tx --record sh -c 'echo 2 | tee same edited added >/dev/null; rm gone'
        cp -p edited /tmp; echo 3 >edited; touch -r /tmp/edited edited same; tx --undo 1; echo $?; echo 2 >edited
        echo 3 >gone; tx --undo 1; echo $?; cat same; tx --undo 1 --force; cat *; tx --undo; cat gone";
    let output = in_empty_folder(script);
    assert_eq!(output.succeeds(), "125\n125\n2\n1\n1\n1\n3\nadded\nedited\ngone\nsame\n");
    for path in ["edited", "gone"] {
        assert!(output.stderr.contains(&format!("changed since record 1: /srv/{path}; --force")), "{output}");
    }
}

#[test]
fn an_undo_follows_no_link_that_has_taken_the_place_of_a_folder() {
    let script = "mkdir d safe; touch d/f; tx --record rm d/f; rmdir d; ln -s safe d; tx --undo --force; echo $?; ls safe";
    let output = in_empty_folder(script);
    assert_eq!(output.succeeds(), "125\nd\nsafe\n");
    assert!(output.stderr.contains("/srv/d is no longer a folder"), "{output}");
}

#[test]
fn a_user_has_a_history_of_their_own_and_cannot_read_roots() {
    let script = r#"chown nobody .; tx --record touch /tmp/x; as() { HOME=/srv setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
        as ls /var/lib/tx; as tx --record sh -c 'mkdir ro; touch ro/f; chmod 500 ro'; as tx --undo; as tx --history | cut -f 1,3"#;
    let output = in_empty_folder(script);
    output.complains(0, "Permission denied");
    assert_eq!(output.succeeds(), "1\tnobody\n2\tnobody\n");
}

#[test]
fn a_full_disk_or_a_damaged_record_changes_nothing() {
    let small = Disk::empty("-t ext4", "8M");
    let script =
        "cd /srv; chmod 700 /var/lib/tx; head -c 20M /dev/urandom >big; tx --record rm big; ls; tx --history
        echo data >f; tx --record rm f; echo junk >/var/lib/tx/1/data/0; tx --undo; ls
        sed -i 's/\"version\":1/\"version\":2/' /var/lib/tx/1/record.json; tx --undo; tx --undo 9";
    let output = Run::snapshot().option("--disk", small.at("/var/lib/tx")).shell(script);
    assert_eq!(output.exits(125), "big\nbig\n");
    for cause in
        ["cannot record: /srv/big: No space left", "data/0 is damaged", "has version 2", "no record 9"]
    {
        assert!(output.stderr.contains(cause), "{cause}\n{output}");
    }
}

#[test]
fn old_records_are_pruned_and_no_number_is_given_twice() {
    let small = Disk::empty("-t ext4", "32M");
    let script = "cd /srv; chmod 700 /var/lib/tx; numbers() { echo $(tx --history | cut -f 1); }
        for size in 1 1 4 1; do head -c ${size}M /dev/urandom >f; tx --record rm f; numbers; done
        tx --forget 4; tx --record true; numbers
        for n in {6..104}; do cp -r /var/lib/tx/{5,$n}; done; tx --record true; tx --history | cut -f 1 | sed -n '1p;$p'";
    let output = Run::snapshot().option("--disk", small.at("/var/lib/tx")).shell(script);
    assert_eq!(output.succeeds(), "1\n1 2\n3\n4\n5\n6\n105\n");
}

#[test]
fn a_failed_verification_undoes_the_commit_and_runs_the_queue_again() {
    let script = "echo good >conf; reload='cat conf >>/tmp/loaded'
        tx --after \"$reload\" --verify 'grep -q good conf || exit 7' --json /tmp/json sh -c 'echo bad >conf'; echo $?
        tx --after \"$reload\" --verify 'grep -q good conf' sh -c 'echo good too >conf'; cat /tmp/loaded; grep -o '\"outcome.*' /tmp/json";
    let json = r#""outcome":"undone","queue":[{"command":"cat conf >>/tmp/loaded","status":0}],"reason":"the verification exited with status 7","record":1,"status":7,"verify":7}"#;
    assert_eq!(in_empty_folder(script).succeeds(), format!("7\nbad\ngood\ngood too\n{json}\nconf\n"));
}

#[test]
fn after_any_power_cut_the_history_agrees_with_the_tree() {
    let disk = Disk::debian();
    disk.run().shell("cd /srv; echo old >file; touch gone").succeeds();
    let check = r#"cd /srv; state="$(tx --history | wc -l) $(cat file) $(echo *)"
        case $state in "0 old file gone" | "1 new file made" | "2 old file gone") ;; *) exit 1; esac"#;
    let work = "cd /srv; tx --record sh -c 'echo new >file; rm gone; touch made'; tx --undo";
    disk.crash_test(6).option("--check", check).shell(work).succeeds();
}

/// With a seed and a count it makes random changes, and with neither it prints the tree.
const SCRAMBLE: &str = r#"
sub path { join "/", map { (qw(a b c))[rand 3] } 0 .. rand 3 }
sub change {
    my ($p, $q) = (path, path);
    my @often = (sub { mkdir $p }, sub { rename $p, $q }, sub { link $p, $q });
    my @all = (@often, @often, sub { open F, ">$p" and print F rand; close F }, sub { open F, ">>$p" and print F rand; close F },
        sub { unlink $p or rmdir $p }, sub { system "rm", "-rf", $p if rand() < 0.3 }, sub { symlink "/none/x", $p },
        sub { chmod rand 4096, $p }, sub { chown rand 3, rand 3, $p }, sub { utime 5, rand 99, $p });
    $all[rand @all]->();
}
sub tree {
    map {
        my @s = lstat; local $/;
        "$_ @s[2 .. 5] ", -d _ ? ("\n", tree($_)) : ("$s[9] ", $first{$s[1]} //= $_, " ", readlink // do { open F, $_; <F> }, "\n")
    } glob "$_[0]/*"
}
if (@ARGV) { srand $ARGV[0]; change for 1 .. $ARGV[1] } else { print tree "." }"#;

#[test]
fn random_changes_are_undone_and_redone_exactly() {
    let rounds: u32 = std::env::var("ESCROW_ROUNDS").map_or(4, |rounds| rounds.parse().unwrap());
    let first = fastrand::u32(..1 << 30);
    let script = format!(
        "set -e; cat >/tmp/p; for seed in $(seq {first} {}); do echo seed $seed >&2; mkdir -p /srv/$seed/{{a,b}}/{{a,b}}; cd /srv/$seed
            perl /tmp/p $seed 250; perl /tmp/p >/tmp/before; tx --no-sync --record perl /tmp/p 1$seed 120; perl /tmp/p >/tmp/after
            for state in before after; do tx --no-sync --undo; perl /tmp/p | diff /tmp/$state -; done
            cmp -s /tmp/before /tmp/after || echo differs
        done",
        first + rounds - 1
    );
    let output = Run::snapshot().time_limit(120 + 5 * rounds).input(SCRAMBLE).shell(&script);
    assert!(output.succeeds().contains("differs"));
}
