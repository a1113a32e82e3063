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
/// In 64 MiB its commit spills to the journal: it changes every block of inodes under `/usr`, and adds more.
const SPILL: &str = "chmod -R g+w /usr && cp -a /etc /srv";
const MOVE: &str = "mv /etc/apt /mnt";
/// Counts on two disks, between `xbegin` and `xend`. Most of its time goes to commits, so kills land in them.
const COUNT: &str = r#"perl -e 'for $i (1..200) {
    syscall 1000, 0; for (qw(/srv /mnt)) { open F, ">$_/count"; print F $i; close F } syscall 1001 }'"#;
/// The same with a `sync` after each file.
const COUNT_WITH_NO_TRANSACTION: &str = r#"perl -e 'for $i (1..200) {
    for (qw(/srv /mnt)) { open F, ">$_/count"; print F $i; close F; syscall 162 } }'"#;
const COUNTS_AGREE: &str = "cmp /srv/count /mnt/count";

#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Whole,
    /// Some are between the transactions of the command, and pass its check. None is torn or damaged.
    Checked,
    /// Some cuts are torn, and none is damaged.
    Torn,
    /// Some are torn or damaged.
    Caught,
}

pub fn run(cuts: u32, kills: u32, only: &str) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let (scratch, kept) = (tempfile::tempdir()?, target_dir().join("trials"));
    std::fs::create_dir_all(&kept)?;
    let (bare, installed) = (&fixtures.image, &fixtures.fresh_disk(scratch.path().join("installed.img"))?);
    fixtures.escrow("run", installed).arg("--").args(INSTALL.split(' ')).read()?;
    MKE2FS.command()?.current_dir(&scratch).args(["-t", "ext4", "second.img", "64M"]).read()?;

    let (mut surprises, mut has_run) = (Vec::new(), false);
    let mut trial = |name: &'static str, disk: &Path, options: &str, script: &str, expect: Expect| {
        if !name.contains(only) {
            return Ok(());
        }
        has_run = true;
        let mut command = fixtures.escrow("crash-test", disk);
        command
            .current_dir(&scratch)
            .arg("--keep")
            .arg(if matches!(expect, Expect::Whole | Expect::Checked) { &kept } else { scratch.path() });
        command
            .args(options.split(' ').map(|word| word.replace("COUNTS_AGREE", COUNTS_AGREE)))
            .args(["--", "sh", "-c", script]);
        let started = Instant::now();
        let output = command.stderr(Stdio::inherit()).output()?;
        let summary = String::from_utf8_lossy(&output.stdout);
        println!("| {name} | {} | {:.0?} |", summary.trim(), started.elapsed());
        let as_expected = match expect {
            // A command that changes nothing would pass too.
            Expect::Whole => output.status.success() && !summary.contains(" 0 after"),
            Expect::Checked => output.status.success() && summary.contains("passed the check"),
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
    let small = format!("{fewer} --memory 64M");
    trial("A commit that spills to the journal", bare, &small, &tx(SPILL), Expect::Whole)?;
    let pmem = "--kill --pmem new.pmem:/mnt --pmem-size 16M --kernel-arg aslr=0";
    let counted = |kills: u32| format!("{pmem} --cuts {kills} --check COUNTS_AGREE");
    trial(
        "A move to persistent memory, QEMU killed",
        bare,
        &format!("{pmem} --cuts {kills}"),
        &format!("{} && sleep 0.2", tx(MOVE)),
        Expect::Whole,
    )?;
    trial(
        "Commits to ext4 and persistent memory, QEMU killed",
        bare,
        &counted(kills),
        COUNT,
        Expect::Checked,
    )?;
    trial("Control: install with no `tx`", bare, &fewer, INSTALL, Expect::Torn)?;
    trial("Control: the move with no `tx`", bare, &two_disks, MOVE, Expect::Torn)?;
    trial("Control: no flush before the commit block", bare, &careless, &tx(INSTALL), Expect::Caught)?;
    trial(
        "Control: ext4 and persistent memory with no `tx`",
        bare,
        &counted(kills.div_ceil(5)),
        COUNT_WITH_NO_TRANSACTION,
        Expect::Torn,
    )?;
    ensure!(has_run, "no trial has `{only}` in its name");
    ensure!(surprises.is_empty(), "not as expected: {}", surprises.join("; "));
    Ok(())
}
