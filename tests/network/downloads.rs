//! `apt-get` under `tx`, from a repository on the host.

use escrow_tests::{Disk, Output, fixtures};
use xtask::mirror::{Health, Mirror};

fn install(disk: &Disk, health: Health, afterwards: &str) -> (Output, String) {
    let mirror = Mirror::start(&[&fixtures().packages.join("hello.deb")], health).unwrap();
    let script = format!("{} -o Acquire::Retries=0 && {afterwards}", mirror.install_script("hello"));
    let output = disk.run().option("--forward", mirror.port.to_string()).command(["tx", "sh", "-c", &script]);
    (output, format!("tx: not undone: what was sent to tcp 10.0.2.2:{}\n", mirror.port))
}

#[test]
fn an_install_downloads_and_commits() {
    let disk = Disk::debian();
    install(&disk, Health::Sound, "true").0.succeeds();
    disk.assert_clean();
    assert_eq!(disk.run().command(["hello"]).succeeds(), "Hello, world!\n");
}

#[test]
fn a_failure_after_the_download_or_in_it_leaves_no_trace() {
    let disk = Disk::debian();
    let before = disk.state();
    for (health, status) in [(Health::Sound, 7), (Health::Dying, 100)] {
        let (output, last_line) = install(&disk, health, "hello && exit 7");
        assert_eq!(output.exits(status).contains("Hello, world!"), health == Health::Sound);
        assert!(output.stderr.ends_with(&last_line), "{output}");
        disk.assert_state(&before);
    }
}
