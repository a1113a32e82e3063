//! `cargo xtask scale`: transactions far larger than the guest's memory and than the journal.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use escrow_host::fsck;
use escrow_host::program::{Checked, MKE2FS};
use xtask::fixtures::Fixtures;

const MEBIBYTES: u32 = 4096;
const FILES: u32 = 100_000;

struct Workload {
    name: String,
    script: String,
    /// What its commit must take from the disk, at least.
    blocks: u64,
    inodes: u64,
}

pub fn run(divisor: u32) -> Result<()> {
    let (fixtures, scratch) = (Fixtures::prepare()?, tempfile::tempdir()?);
    let data = |mebibytes: u32| Workload {
        name: format!("One file of {mebibytes} MiB"),
        script: format!("dd if=/dev/zero of=data bs=1M count={mebibytes} status=none"),
        blocks: u64::from(mebibytes) << 8,
        inodes: 1,
    };
    let files = |count: u32| Workload {
        name: format!("{count} files in one folder"),
        script: format!("seq {count} | xargs touch"),
        blocks: 0,
        inodes: count.into(),
    };
    println!("| In a guest with 512 MiB | Rolled back | Committed |\n|---|---|---|");
    let (mebibytes, count) = (MEBIBYTES / divisor, FILES / divisor);
    for workload in [data(mebibytes / 10), data(mebibytes), files(count / 10), files(count)] {
        let disk = scratch.path().join("disk.img");
        MKE2FS.command()?.args(["-F", "-t", "ext4"]).arg(&disk).arg("6G").read()?;
        let [rolled_back, committed] =
            [false, true].map(|commits| time(&fixtures, &disk, &workload, commits));
        println!("| {} | {:.1} s | {:.1} s |", workload.name, rolled_back?, committed?);
    }
    Ok(())
}

/// By the guest's clock. It also checks from outside what became of the disk.
fn time(fixtures: &Fixtures, disk: &Path, workload: &Workload, commits: bool) -> Result<f64> {
    let (before, status) = (fsck::free_counts(disk)?, if commits { 0 } else { 7 });
    let transaction = format!("tx sh -c '{} && exit {status}'", workload.script);
    let script =
        format!("cd /mnt; TIMEFORMAT=%R; {{ time {transaction} 2>&3; }} 3>&2 2>&1; test $? = {status}");
    let mut run = fixtures.escrow("run", &fixtures.fresh_disk(disk.with_file_name("root.img"))?);
    run.arg("--disk").arg(format!("{}:/mnt", disk.display())).args(["--memory", "512M", "--timeout", "3600"]);
    let seconds = run.args(["--", "bash", "-c", &script]).read()?.trim().parse()?;

    if let Some(damage) = fsck::check(disk)? {
        bail!("{}: the disk is damaged: {damage}", workload.name);
    }
    let after = fsck::free_counts(disk)?;
    let has_all =
        after.blocks + workload.blocks <= before.blocks && after.inodes + workload.inodes == before.inodes;
    ensure!(
        if commits { has_all } else { after == before },
        "{}: {before:?} became {after:?}",
        workload.name
    );
    Ok(seconds)
}
