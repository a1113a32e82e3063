//! `apt-get` under `tx`, from a repository on the host. `cargo xtask downloads` has more clients, and power cuts.

use escrow_tests::{Disk, Output, fixtures};
use xtask::mirror::{Mirror, install_script};
use xtask::relay::Relay;

/// The server dies after `lifetime` bytes.
fn install(disk: &Disk, lifetime: u64, afterwards: &str) -> (Output, String) {
    let mirror = Mirror::start(&[&fixtures().packages.join("hello.deb")]).unwrap();
    let port = Relay::start(mirror.port, lifetime).unwrap().port;
    let script = format!("{} -o Acquire::Retries=0 && {afterwards}", install_script(port, "hello"));
    let output = disk.run().option("--forward", port.to_string()).command(["tx", "sh", "-c", &script]);
    (output, format!("tx: not undone: what was sent to tcp 10.0.2.2:{port}\n"))
}

#[test]
fn an_install_downloads_and_commits() {
    let disk = Disk::debian();
    install(&disk, u64::MAX, "true").0.succeeds();
    disk.assert_clean();
    assert_eq!(disk.run().command(["hello"]).succeeds(), "Hello, world!\n");
}

#[test]
fn a_failure_after_the_download_or_in_it_leaves_no_trace() {
    let disk = Disk::debian();
    let (before, half) = (disk.state(), fixtures().packages.join("hello.deb").metadata().unwrap().len() / 2);
    for (lifetime, status) in [(u64::MAX, 7), (half, 100)] {
        let (output, last_line) = install(&disk, lifetime, "hello && exit 7");
        assert_eq!(output.exits(status).contains("Hello, world!"), lifetime != half);
        assert!(output.stderr.ends_with(&last_line), "{output}");
        disk.assert_state(&before);
    }
}
