//! Lists of changes whose paths are far larger than memory, and the calls that read them.

use escrow_tests::{Disk, Output, Run};

/// `nest DEPTH LEN COMMAND...` has `tx` make nested folders with names of that length, as `nobody`.
const NEST: &str = r#"mkdir -m 777 /srv/w; cd /srv/w; set -o pipefail
    nest() {
        setpriv --reuid nobody --regid nogroup --clear-groups tx "${@:3}" \
            perl -e '$n = "n" x $ARGV[1]; mkdir $n and chdir $n or die $! for 1..$ARGV[0]' $1 $2
    }"#;

fn nesting(disk: &Disk, memory: &str, script: &str) -> Output {
    let output = disk.run().option("--memory", memory).shell(&format!("{NEST}\n{script}"));
    disk.assert_clean();
    output
}

#[test]
fn a_list_larger_than_memory_is_shown_whole() {
    let lines: usize = (1..=1500).map(|depth| "A /srv/w\n".len() + 201 * depth).sum();
    let end = "1500 added, 0 modified, 0 deleted, 0 renamed\ntx: rolled back: this was a dry run\n";
    let output = nesting(&Disk::debian(), "128M", "nest 1500 200 --dry-run 2>&1 | wc -c; ls");
    assert_eq!(output.succeeds(), format!("{}\n", lines + end.len()));
}

#[test]
fn a_signal_ends_a_list_and_rolls_back() {
    // The list is under way once its first byte has come, and is far too long for the pipe.
    let script = "nest 300 200 --summary --json json 2>&1 |
        { head -c 1; kill $(grep -lx tx /proc/[0-9]*/comm | cut -d/ -f3); tail -n 1; }; echo $?; ls; tail -c 120 json";
    let output = nesting(&Disk::debian(), "128M", script).succeeds();
    assert!(output.starts_with("Atx: rolled back: tx received SIGTERM\n143\njson\n"), "{output}");
    assert!(
        output.contains(r#"],"outcome":"rolled back","reason":"tx received SIGTERM","status":143"#),
        "{output}"
    );
}

#[test]
fn the_time_out_ends_a_list_that_would_take_hours() {
    // It has 50 GB of paths. Whether the command or the list meets the time-out, the list is not finished.
    let output =
        nesting(&Disk::debian(), "1G", "nest 20000 250 --dry-run --timeout 4 2>/dev/null; echo $?; ls");
    assert_eq!(output.succeeds(), "124\n");
}

#[test]
fn the_descriptor_reads_the_same_records_name_by_name_and_outlives_the_commit() {
    let script = r#"cd /srv; perl -e '
        sub show { print $_[0] =~ tr/\0\4/\n /r }
        syscall(1003, 9) == -1 and $!{EINVAL} or die;
        syscall(1000, 2); mkdir $_ for qw(a a/b a.b);
        $len = syscall(1003, 6, 0, 0); $all = "x" x $len;
        syscall(1003, 6, $all, $len - 1) == $len and $all =~ /^x+$/ or die;
        syscall(1003, 6, $all, $len); show $all;
        open LIST, "<&=", syscall(1003, 9) or die;
        mkdir "later"; syscall(1001) == 0 or die;
        sysread LIST, $head, 3; sysread LIST, $rest, 99; show $head . $rest;
        sysseek LIST, -4, 2; sysread LIST, $last, 99; show $last'"#;
    let expected = "A /srv/a\nA /srv/a.b\nA /srv/a/b\nA /srv/a\nA /srv/a/b\nA /srv/a.b\na.b\n";
    assert_eq!(Run::snapshot().shell(script).succeeds(), expected);
}
