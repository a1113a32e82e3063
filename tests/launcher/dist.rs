//! The ways to install `escrow` outside the checkout.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use escrow_host::program::{Checked, DPKG_DEB, QEMU, TAR, qemu_option};
use escrow_tests::{Disk, compile_c_example, fixtures};
use xtask::VERSION;

fn assert_installs_a_package(prefix: &Path) {
    let mut escrow = Command::new(prefix.join("bin/escrow"));
    escrow
        .current_dir(prefix)
        .args(["run", "--snapshot", "--timeout", "120", "--disk"])
        .arg(&fixtures().image);
    escrow.arg("--share").arg(&fixtures().packages).stdin(Stdio::null());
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
    assert_boots_without_the_launcher(&dist.kernel, &dist.guest_deb);
}

fn assert_boots_without_the_launcher(kernel: &Path, guest_deb: &Path) {
    let disk = Disk::debian();
    disk.run().program(guest_deb).shell("dpkg -i /run/programs/*.deb").succeeds();
    let mut qemu = Command::new("timeout");
    qemu.arg("120").arg(QEMU.find().unwrap()).args(["-m", "512M", "-nographic", "-kernel"]).arg(kernel);
    qemu.arg("-drive").arg(qemu_option("if=virtio,driver=raw,file.filename=", disk.path()));
    qemu.args(["-append", "root=/dev/vda rw console=ttyS0 init=/bin/sh"]);
    let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keys, mut console, mut screen) =
        (qemu.stdin.take().unwrap(), qemu.stdout.take().unwrap(), Vec::new());
    while !screen.ends_with(b"# ") {
        let mut byte = [0];
        assert!(console.read_exact(&mut byte).is_ok(), "no prompt in {}", screen.escape_ascii());
        screen.extend(byte);
    }
    writeln!(keys, "tx touch /srv/kept; tx sh -c 'touch /srv/lost; false'; echo $((6 * 7)) $(ls /srv); exit")
        .unwrap();
    console.read_to_end(&mut screen).unwrap();
    assert!(qemu.wait().unwrap().success());
    assert!(String::from_utf8_lossy(&screen).contains("42 kept\r\n"), "{}", screen.escape_ascii());
    disk.assert_clean();
    assert_eq!(disk.run().command(["ls", "/srv"]).succeeds(), "kept\n");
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
