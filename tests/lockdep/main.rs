//! Runs a debug build of the kernel, which panics if it takes two locks in the wrong order.
//!
//! The check learns the order as it goes, so all the work is in one boot. `sync/tests/lockdep.rs` has the controls.

use std::path::Path;

use escrow_tests::{INSTALL_SSH, Run, guest_program};

/// With the check it can outlast a test's time limit on a busy host.
const TOO_SLOW: &str = "ten_thousand_connections";

fn has_the_check(kernel: &Path) -> bool {
    const REPORT: &[u8] = b"lock order: taking";
    std::fs::read(kernel).unwrap().windows(REPORT.len()).any(|bytes| bytes == REPORT)
}

#[test]
fn the_kernel_takes_its_locks_in_one_order() {
    let kernel = xtask::build::debug_kernel().unwrap();
    assert!(has_the_check(&kernel));
    let groups = "aborts:: conflicts:: processes:: mappings:: threads:: signals:: pipes:: sockets:: proc:: \
        block_devices:: cgroups:: debugging:: ipc:: kernel_files:: namespaces:: seccomp::";
    let script = format!(
        "set -e; /run/programs/transactions {groups}
        /run/programs/linux $(/run/programs/linux --list | grep -v {TOO_SLOW})
        tx {INSTALL_SSH}; echo 3 >/proc/sys/vm/drop_caches"
    );
    let run = Run::snapshot().option("--kernel", kernel).time_limit(600);
    run.program(&guest_program("transactions")).program(&guest_program("linux")).shell(&script).succeeds();
}

#[test]
fn the_released_kernel_has_no_check() {
    assert!(!has_the_check(&escrow_tests::fixtures().escrow));
}
