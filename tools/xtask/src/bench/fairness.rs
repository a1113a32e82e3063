//! Whether anyone waits for work that is not theirs, or gets less than their share.
//!
//! The aims here are figures and not ratios to Linux, so each has a table that holds it against its limit.

use anyhow::Result;
use escrow_host::program::{Checked, MKE2FS};
use xtask::fixtures::require_clean;

use super::guest::{Bench, Figures, Kernel};
use super::report::{KERNELS, Row, Table};

const READING_MS: f64 = 20.0;

pub fn stall(bench: &Bench) -> Result<Vec<Table>> {
    let script = "cd /mnt; if test $tx; then how=transaction; else how=plain; fi; bench stall $how 100000";
    let rows = beside_linux(bench, |kernel| with_second_disk(bench, kernel, script))?;
    let limited = against(20.0, rows.iter().filter(|row| row.name != "small write"));
    let (title, unit) = ("Worst time while 100,000 files commit", "ms");
    Ok(vec![Table { title, unit, sides: KERNELS, rows }, limits(title, unit, limited)])
}

pub fn fsync(bench: &Bench) -> Result<Vec<Table>> {
    let rows = beside_linux(bench, |kernel| with_second_disk(bench, kernel, "bench fsync /mnt 400"))?;
    let rows = rows.into_iter().map(|row| if row.name == "alone" { row } else { row.at_most(1.0) }).collect();
    Ok(vec![Table { title: "fsync of one byte on an idle disk", unit: "ms", sides: KERNELS, rows }])
}

pub fn hogs(bench: &Bench) -> Result<Vec<Table>> {
    let rows = beside_linux(bench, |kernel| figures(bench, kernel, &[], "bench hogs 4000"))?;
    let (title, unit, limited) = ("Shares of two CPUs", "ratio of CPU times", against(1.5, &rows[..1]));
    Ok(vec![Table { title, unit, sides: KERNELS, rows }, limits(title, unit, limited)])
}

/// Linux has no transactions to contend with.
pub fn contention(bench: &Bench) -> Result<Vec<Table>> {
    let alone = |script, reference| -> Result<Vec<Row>> {
        let round = |_| figures(bench, Kernel::Escrow, &[], script).map(|figures| [figures.clone(), figures]);
        let rows = Row::pair(&(0..bench.long_rounds).map(round).collect::<Result<Vec<_>>>()?)?;
        Ok(against(reference, &rows))
    };
    let rows = alone("bench writers", READING_MS)?;
    Ok(vec![
        Table { title: "A writer among readers", unit: "ms", sides: ["Its wait", "One reader"], rows },
        limits("One hot file", "retries for each commit", alone("bench retries", 3.0)?),
        limits("Beside a user's retrying reader", "share of 6 s", alone("bench held-up 6000", 0.1)?),
    ])
}

fn figures(bench: &Bench, kernel: Kernel, options: &[&str], script: &str) -> Result<Figures> {
    bench.figures(&bench.fixtures.image, kernel, options, script)
}

/// A fresh one at `/mnt`, with more inodes than the root has. Its tables are written now, or Linux would do
/// that during the run.
fn with_second_disk(bench: &Bench, kernel: Kernel, script: &str) -> Result<Figures> {
    let scratch = tempfile::tempdir()?;
    let disk = scratch.path().join("second.img");
    let options = ["-t", "ext4", "-b", "4096", "-N", "131072", "-E", "lazy_itable_init=0"];
    MKE2FS.command()?.args(options).arg(&disk).arg("2G").read()?;
    let figures = figures(bench, kernel, &["--disk", &format!("{}:/mnt", disk.display())], script)?;
    require_clean(&disk).map(|()| figures)
}

fn beside_linux(bench: &Bench, measure: impl Fn(Kernel) -> Result<Figures>) -> Result<Vec<Row>> {
    let rounds = (0..bench.long_rounds).map(|_| Ok([measure(Kernel::Escrow)?, measure(Kernel::Linux)?]));
    Row::pair(&rounds.collect::<Result<Vec<_>>>()?)
}

/// Escrow's side of `rows`, with `reference` as the other.
fn against<'a>(reference: f64, rows: impl IntoIterator<Item = &'a Row>) -> Vec<Row> {
    let samples = |row: &Row| row.samples.iter().map(|&[ours, _]| [ours, reference]).collect();
    rows.into_iter().map(|row| Row { name: row.name.clone(), samples: samples(row), target: None }).collect()
}

fn limits(title: &'static str, unit: &'static str, rows: Vec<Row>) -> Table {
    let rows = rows.into_iter().map(|row| row.at_most(1.0)).collect();
    Table { title, unit, sides: ["Escrow", "Limit"], rows }
}
