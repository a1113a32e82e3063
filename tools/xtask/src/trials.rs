//! `cargo xtask trials`: the long power-off trials, with the controls that must fail.

use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;
use xtask::target_dir;

const INSTALL: &str = "dpkg -i /run/share/openssh-client.deb";
const REPLACE: &str = "cp /usr/bin/perl /etc/motd.new && mv /etc/motd.new /etc/motd";

#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Whole,
    /// Some cuts are torn, and none is damaged.
    Torn,
    /// Some are torn or damaged.
    Caught,
}

pub fn run(cuts: u32, kills: u32) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let (scratch, kept) = (tempfile::tempdir()?, target_dir().join("trials"));
    std::fs::create_dir_all(&kept)?;
    let (bare, installed) = (&fixtures.image, &fixtures.fresh_disk(scratch.path().join("installed.img"))?);
    fixtures.escrow("run", installed).arg("--").args(INSTALL.split(' ')).read()?;

    let mut surprises = Vec::new();
    let mut trial = |name: &'static str, disk: &Path, options: &str, script: &str, expect: Expect| {
        let mut command = fixtures.escrow("crash-test", disk);
        command.arg("--keep").arg(if expect == Expect::Whole { &kept } else { scratch.path() });
        command.args(options.split(' ')).arg("--").args((expect != Expect::Torn).then_some("tx"));
        let started = Instant::now();
        let output = command.args(["sh", "-c", script]).stderr(Stdio::inherit()).output()?;
        let summary = String::from_utf8_lossy(&output.stdout);
        println!("| {name} | {} | {:.0?} |", summary.trim(), started.elapsed());
        let as_expected = match expect {
            Expect::Whole => output.status.success(),
            Expect::Torn => output.status.code() == Some(1) && summary.contains(" 0 damaged"),
            Expect::Caught => output.status.code() == Some(1),
        };
        surprises.extend((!as_expected).then_some(name));
        anyhow::Ok(())
    };

    let (replay, control) = (format!("--cuts {cuts}"), format!("--cuts {}", cuts.div_ceil(5)));
    println!("| Trial | Result | Time |\n|---|---|---|");
    trial("Install", bare, &replay, INSTALL, Expect::Whole)?;
    trial("Upgrade", installed, &replay, "dpkg -i /run/share/upgrade.deb", Expect::Whole)?;
    trial("Purge", installed, &replay, "dpkg --purge openssh-client", Expect::Whole)?;
    trial("Write and rename", bare, &replay, REPLACE, Expect::Whole)?;
    trial("Install, QEMU killed", bare, &format!("--kill --cuts {kills}"), INSTALL, Expect::Whole)?;
    trial("Control: install with no `tx`", bare, &control, INSTALL, Expect::Torn)?;
    let careless = format!("{control} --drop-commit-flush");
    trial("Control: no flush before the commit block", bare, &careless, INSTALL, Expect::Caught)?;
    ensure!(surprises.is_empty(), "not as expected: {}", surprises.join("; "));
    Ok(())
}
