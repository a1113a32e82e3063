//! The examples of `libtx`, in Rust and in C.

use std::path::Path;

use escrow_tests::{Run, c_library, compile_c_example, guest_program};

fn with_program(program: &Path, script: &str) -> String {
    Run::snapshot().program(program).shell(&format!("PATH=$PATH:/run/programs; cd /srv; {script}")).succeeds()
}

fn with_example(name: &str, script: &str) -> String {
    with_program(&guest_program(&format!("examples/{name}")), script)
}

fn with_accounts(script: &str) -> String {
    with_example("transfer", &format!("echo 100 >a; echo 100 >b; {script}; cat a b"))
}

#[test]
fn a_closure_commits_on_ok_and_rolls_back_on_err_or_panic() {
    assert_eq!(with_accounts("transfer a b 30; echo $?"), "0\n70\n130\n");
    assert_eq!(with_accounts("transfer a b 101; echo $?"), "1\n100\n100\n");
    assert_eq!(with_accounts("echo garbled >a; transfer a b 1; echo $?"), "101\ngarbled\n100\n");
}

#[test]
fn closures_that_conflict_run_again() {
    let script = "pay() { for i in {1..20}; do transfer $@; done; }; pay a b 3 & pay b a 1; wait";
    assert_eq!(with_accounts(script), "60\n140\n");
}

#[test]
fn the_record_store_keeps_its_indexes_whole_under_concurrent_clients() {
    // Every client wants the same mail addresses, so each address goes to exactly one.
    let script = "records add first first@
        client() { for i in {1..8}; do records add $1$i $i@ 2>/dev/null; records mail first $1$i@; done; }
        check() { for i in {1..8}; do records verify >/dev/null || echo unsound; done; }
        client a & client b & client c & check; wait
        records remove $(records find 3@); records verify; cat next-id";
    assert_eq!(with_example("records", script), "8 records\n9");
}

#[test]
fn the_mail_store_loses_no_message_under_concurrent_clients() {
    let script = "echo first | mailbox deliver
        send() { for i in {1..8}; do echo $1$i | mailbox deliver; done; }
        mark() { for flags in {a..h}; do mailbox flag 1 $flags; done; }
        look() { for i in {1..8}; do mailbox list | grep -c first; done | uniq; }
        send a & send b & mark & look; wait
        mailbox list | cut -d' ' -f2 | sort -u | wc -l; ls 1:* 17:";
    assert_eq!(with_example("mailbox", script), "1\n17\n17:\n1:h\n");
}

#[test]
fn a_user_is_added_to_every_table_or_to_none() {
    let script = "for name in al bo cy al; do add_user $name 2>/dev/null & done; wait
        pwck -rq && grpck -r && id -u al bo cy | sort && stat -c %U /home/*
        touch /home/di; add_user di 2>/dev/null; grep -l ^di: /etc/{passwd,shadow,group}; true";
    assert_eq!(with_example("add_user", script), "1000\n1001\n1002\nal\nbo\ncy\n");
}

#[test]
fn an_stm_and_the_kernel_commit_together() {
    assert_eq!(with_example("stm", "stm 4 25"), "100 tickets, 100 receipts\n");
}

#[test]
fn a_c_program_commits_and_aborts_and_on_linux_gets_enosys() {
    let dir = tempfile::tempdir().unwrap();
    let program = compile_c_example("rename_all", c_library(), dir.path());
    let script = "touch a b; rename_all a x missing y; echo $? *; rename_all a x b y; echo $? *";
    assert_eq!(with_program(&program, script), "1 a b\n0 x y\n");

    let on_host = std::process::Command::new(program).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&on_host.stderr), "rename_all: Function not implemented\n");
}

#[test]
fn a_setuid_c_program_opens_only_what_its_real_user_may_read() {
    let dir = tempfile::tempdir().unwrap();
    let script = "install -m 4755 /run/programs/safe_open .; echo public >public; ln -s /etc/shadow link
        for file in public link; do chroot --userspec=nobody --skip-chdir / ./safe_open $file 2>&1; done; true";
    let output = with_program(&compile_c_example("safe_open", c_library(), dir.path()), script);
    assert_eq!(output, "public\nlink: Permission denied\n");
}
