//! `cargo xtask systemd`: the tests of `tests/systemd`, on each release of Debian.

use anyhow::Result;
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;
use xtask::toolchain::cargo;

pub fn run(suites: &[String]) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    suites.iter().try_for_each(|suite| {
        eprintln!("xtask: {suite}");
        let mut tests = cargo("test");
        tests.args(["--package", "escrow-tests", "--test", "systemd"]);
        tests.env("ESCROW", &fixtures.escrow).env(xtask::TEST_SUITE, suite).run()
    })
}
