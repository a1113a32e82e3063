//! `cargo xtask test`: the style checks, then every test, on the host and in QEMU.

use std::time::Instant;

use anyhow::Result;
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;
use xtask::toolchain::{bare_metal_cargo, cargo};

const DENY_WARNINGS: [&str; 3] = ["--", "-D", "warnings"];

pub fn run() -> Result<()> {
    step("formatting", || cargo("fmt").args(["--all", "--check"]).run())?;
    step("clippy for the host", || {
        cargo("clippy").args(["--workspace", "--all-targets"]).args(DENY_WARNINGS).run()
    })?;
    step("clippy for the kernel", || {
        let (mut clippy, _) = bare_metal_cargo("clippy")?;
        clippy.args([
            "--package",
            "escrow-hal",
            "--package",
            "escrow-kernel",
            "--lib",
            "--bins",
            "--examples",
        ]);
        clippy.args(DENY_WARNINGS).run()
    })?;
    let fixtures = step("set-up and build", || Fixtures::prepare().and_then(|f| f.linux().map(|_| f)))?;
    step("tests", || {
        cargo("test").args(["--workspace", "--no-fail-fast"]).env("ESCROW", &fixtures.escrow).run()
    })
}

pub fn in_guests_with(options: &[String]) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let mut tests = cargo("test");
    tests.args(["--package", "escrow-tests", "--no-fail-fast"]).env("ESCROW", &fixtures.escrow);
    tests.env(xtask::TEST_OPTIONS, options.join(" ")).run()
}

fn step<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    eprintln!("xtask: {name}");
    let started = Instant::now();
    let outcome = work()?;
    eprintln!("xtask: {name}: done in {:.0?}", started.elapsed());
    Ok(outcome)
}
