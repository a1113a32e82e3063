//! The ways to install `escrow` outside the checkout.

use std::path::Path;
use std::process::Command;

use escrow_host::program::{Checked, DPKG_DEB, TAR};
use escrow_tests::{compile_c_example, fixtures};
use xtask::VERSION;

fn assert_installs_a_package(prefix: &Path) {
    let mut escrow = Command::new(prefix.join("bin/escrow"));
    escrow
        .current_dir(prefix)
        .args(["run", "--snapshot", "--timeout", "120", "--disk"])
        .arg(&fixtures().image);
    escrow.arg("--share").arg(&fixtures().packages).stdin(std::process::Stdio::null());
    let output = escrow.args(["--", "sh", "-c", "tx dpkg -i /run/share/hello.deb >&2 && hello"]).read();
    assert_eq!(output.unwrap(), "Hello, world!\n");
}

#[test]
fn the_tarball_and_the_debian_package_hold_all_that_a_user_needs() {
    let dir = tempfile::tempdir().unwrap();
    let dist = xtask::dist::make(&fixtures().escrow, dir.path()).unwrap();
    TAR.command().unwrap().current_dir(&dir).arg("-xf").arg(dist.tarball).run().unwrap();
    DPKG_DEB.command().unwrap().current_dir(&dir).arg("--extract").arg(dist.deb).arg("deb").run().unwrap();
    for prefix in [dir.path().join(format!("escrow-{VERSION}")), dir.path().join("deb/usr")] {
        for page in ["escrow", "escrow-run", "escrow-crash-test", "escrow-image-create", "escrow-tx"] {
            assert!(prefix.join(format!("share/man/man1/{page}.1.gz")).exists(), "{page}");
        }
        let complete = ". share/bash-completion/completions/escrow
            COMP_WORDS=(escrow run --sna) COMP_CWORD=2; _escrow escrow --sna run; echo $COMPREPLY";
        assert_eq!(
            Command::new("bash").current_dir(&prefix).args(["-c", complete]).read().unwrap(),
            "--snapshot\n"
        );
        compile_c_example("rename_all", &prefix, dir.path());
        assert_installs_a_package(&prefix);
    }
}

#[test]
fn escrow_libtx_writes_a_library_that_can_be_moved() {
    let dir = tempfile::tempdir().unwrap();
    Command::new(&fixtures().escrow).current_dir(&dir).args(["libtx", "new/folder"]).run().unwrap();
    std::fs::rename(dir.path().join("new/folder"), dir.path().join("moved")).unwrap();
    assert!(["tx.h", "libtx.a", "libtx.pc"].iter().all(|name| dir.path().join("moved").join(name).is_file()));
    compile_c_example("rename_all", &dir.path().join("moved"), dir.path());
}

/// It builds the last commit from nothing, which takes minutes.
#[test]
fn cargo_installs_from_a_git_url() {
    if std::env::var_os("ESCROW_LONG_TESTS").is_none() {
        return eprintln!("skipped: set ESCROW_LONG_TESTS");
    }
    let (dir, url) = (tempfile::tempdir().unwrap(), format!("file://{}", xtask::workspace().display()));
    let mut cargo = Command::new("cargo");
    cargo.current_dir(&dir).env_remove("CARGO_TARGET_DIR");
    cargo.args(["install", "--locked", "--root", ".", "--git", &url, "escrow"]).run().unwrap();
    assert_installs_a_package(dir.path());
}
