//! `cargo xtask trials`: the long power-off trials, with the controls that must fail.

use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use escrow_host::program::{Checked, MKE2FS};
use xtask::fixtures::Fixtures;
use xtask::target_dir;

const INSTALL: &str = "dpkg -i /run/share/openssh-client.deb";
const REPLACE: &str = "cp /usr/bin/perl /etc/motd.new && mv /etc/motd.new /etc/motd";
const MOVE: &str = "mv /etc/apt /mnt";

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
    MKE2FS.command()?.current_dir(&scratch).args(["-t", "ext4", "second.img", "64M"]).read()?;

    let mut surprises = Vec::new();
    let mut trial = |name: &'static str, disk: &Path, options: &str, script: &str, expect: Expect| {
        let mut command = fixtures.escrow("crash-test", disk);
        command.current_dir(&scratch).arg("--keep").arg(if expect == Expect::Whole {
            &kept
        } else {
            scratch.path()
        });
        command.args(options.split(' ')).args(["--", "sh", "-c", script]);
        let started = Instant::now();
        let output = command.stderr(Stdio::inherit()).output()?;
        let summary = String::from_utf8_lossy(&output.stdout);
        println!("| {name} | {} | {:.0?} |", summary.trim(), started.elapsed());
        let as_expected = match expect {
            // A command that changes nothing would pass too.
            Expect::Whole => output.status.success() && !summary.contains(" 0 after"),
            Expect::Torn => output.status.code() == Some(1) && summary.contains(" 0 damaged"),
            Expect::Caught => output.status.code() == Some(1),
        };
        surprises.extend((!as_expected).then_some(name));
        anyhow::Ok(())
    };

    let tx = |script: &str| format!("tx sh -c '{script}'");
    let (many, fewer) = (format!("--cuts {cuts}"), format!("--cuts {}", cuts.div_ceil(5)));
    let (two_disks, careless) =
        (format!("{fewer} --disk second.img:/mnt"), format!("{fewer} --kernel-arg omit_commit_flush=1"));
    println!("| Trial | Result | Time |\n|---|---|---|");
    trial("Install", bare, &many, &tx(INSTALL), Expect::Whole)?;
    trial("Upgrade", installed, &many, &tx("dpkg -i /run/share/upgrade.deb"), Expect::Whole)?;
    trial("Purge", installed, &many, &tx("dpkg --purge openssh-client"), Expect::Whole)?;
    trial("Write and rename", bare, &many, &tx(REPLACE), Expect::Whole)?;
    trial("Install, QEMU killed", bare, &format!("--kill --cuts {kills}"), &tx(INSTALL), Expect::Whole)?;
    trial("Install with `--no-sync`", bare, &fewer, &format!("tx --no-sync {INSTALL}"), Expect::Whole)?;
    trial("A move between two disks", bare, &two_disks, &tx(MOVE), Expect::Whole)?;
    trial("Control: install with no `tx`", bare, &fewer, INSTALL, Expect::Torn)?;
    trial("Control: the move with no `tx`", bare, &two_disks, MOVE, Expect::Torn)?;
    trial("Control: no flush before the commit block", bare, &careless, &tx(INSTALL), Expect::Caught)?;
    ensure!(surprises.is_empty(), "not as expected: {}", surprises.join("; "));
    Ok(())
}
