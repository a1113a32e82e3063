//! Debian's `strace` and `gdb`, inside a transaction and outside one.

use escrow_tests::{Run, fixtures};

const SCRIPT: &str = r#"exec 2>&1; cd /srv
    tx strace -f -e trace=mkdir sh -c 'mkdir inside; exit 1'
    strace -f -e trace=mkdir tx mkdir hidden
    tx gdb -nx -batch -ex 'set breakpoint pending on' -ex 'break mkdir' -ex run -ex 'x/s $rdi' -ex stepi -ex continue \
        --args mkdir debugged
    (ulimit -c unlimited; tx sh -c 'sh -c "kill -ABRT \$\$"; true')
    gdb -nx -batch -ex backtrace /bin/sh core
    echo made: *"#;

#[test]
fn strace_and_gdb_work_inside_and_see_nothing_from_outside() {
    let run = Run::new("run", &fixtures().systemd("bookworm").unwrap()).flag("--snapshot");
    let report = run.shell(SCRIPT).succeeds();
    let expected = [
        r#"mkdir("inside", 0777)"#,
        "Breakpoint 1, ",
        ":\t\"debugged\"",
        "exited normally",
        "terminated with signal SIGABRT",
        " in kill ()",
        "made: core debugged hidden\n",
    ];
    assert!(expected.iter().all(|text| report.contains(text)), "{report}");
    assert!(!report.contains(r#"mkdir("hidden""#), "{report}");
}
