//! `cargo xtask bench durable`: a small durable transaction on persistent memory and on ext4, in one boot.

use anyhow::{Context, Result};
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;

use crate::scaling::spread;

const WORKLOADS: [&str; 2] = ["pmem-transaction", "pmem-transaction@/srv"];

pub fn run(rounds: usize) -> Result<()> {
    let (fixtures, program) = (Fixtures::prepare()?, xtask::build::guest_program("scale")?);
    let programs = format!("{}:/run/programs", program.parent().unwrap_or(&program).display());
    // Microseconds for each of `WORKLOADS`, with one worker.
    let measure = |flushes: bool| -> Result<[f64; 2]> {
        // A temporary folder may be in memory, where a flush is free.
        let scratch = tempfile::tempdir_in(xtask::target_dir())?;
        let disk = fixtures.fresh_disk(scratch.path().join("disk.img"))?;
        std::fs::File::open(&disk)?.sync_all()?;
        let mut run = fixtures.escrow("run", &disk);
        run.args((!flushes).then_some("--snapshot")).args(["--timeout", "600", "--share", &programs]);
        run.arg("--pmem").arg(format!("{}:/pmem", scratch.path().join("pmem").display()));
        let report = run.args(["--", "/run/programs/scale", "timed", "500"]).args(WORKLOADS).read()?;
        let speeds = report.lines().filter_map(|line| line.split(' ').nth(1)?.parse::<f64>().ok());
        let times: Vec<_> = speeds.map(|speed| 1e6 / speed).collect();
        times.try_into().ok().with_context(|| format!("the guest printed: {report}"))
    };
    println!("| Medians of {rounds} | Persistent memory | ext4 | ext4 / persistent memory (least to most) |");
    println!("|---|---|---|---|");
    for (name, flushes) in
        [("ext4's flushes reach the host's disk", true), ("They stop at the host's cache", false)]
    {
        let samples = (0..rounds).map(|_| measure(flushes)).collect::<Result<Vec<_>>>()?;
        let [pmem, ext4] = [0, 1].map(|index| spread(samples.iter().map(|times| times[index]))[1]);
        let [least, ratio, most] = spread(samples.iter().map(|[pmem, ext4]| ext4 / pmem));
        println!("| {name} | {pmem:.0} µs | {ext4:.0} µs | {ratio:.1} ({least:.1} to {most:.1}) |");
    }
    Ok(())
}
