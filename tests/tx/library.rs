//! The examples of `libtx`, in Rust and in C.

use escrow_tests::{Run, compile_c, guest_program};

fn with_accounts(script: &str) -> String {
    let script = format!("PATH=$PATH:/run/programs; cd /srv; echo 100 >a; echo 100 >b; {script}; cat a b");
    Run::snapshot().program(&guest_program("examples/transfer")).shell(&script).succeeds()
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
fn a_c_program_commits_and_aborts_and_on_linux_gets_enosys() {
    let dir = tempfile::tempdir().unwrap();
    let program = dir.path().join("rename_all");
    compile_c("libtx/examples/rename_all.c", &program);
    let script = "PATH=$PATH:/run/programs; cd /srv; touch a b
        rename_all a x missing y; echo $? *; rename_all a x b y; echo $? *";
    assert_eq!(Run::snapshot().program(&program).shell(script).succeeds(), "1 a b\n0 x y\n");

    let on_host = std::process::Command::new(program).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&on_host.stderr), "rename_all: Function not implemented\n");
}
