//! Runs a guest under the plugin of `tools/cachelines`, and reads its report.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use escrow_host::program::{Checked, qemu_option};

use crate::target_dir;
use crate::toolchain::cargo;

/// Below this, a window's figures would flatter the kernel.
const LEAST_INTERLEAVING: f64 = 0.8;

pub struct Plugin {
    library: PathBuf,
    report: tempfile::NamedTempFile,
}

/// All but the first are for one operation.
#[derive(Debug)]
pub struct Window {
    /// The share of operations that ended on another CPU than the one before, or the share that the least
    /// busy CPU did of an even part, whichever is less.
    pub interleaving: f64,
    pub cpu_moves: f64,
    pub node_moves: f64,
    pub interrupts: f64,
    pub instructions: f64,
    pub sites: Vec<Site>,
}

/// What one instruction did to one line, for each operation.
#[derive(Debug)]
pub struct Site {
    pub line: u64,
    pub instruction: u64,
    pub is_write: bool,
    /// With the writes that follow a fetch, which are not moves of their own.
    pub transfers: f64,
    pub moves: f64,
}

impl Plugin {
    pub fn build() -> Result<Self> {
        cargo("build").args(["--quiet", "--release", "--package", "escrow-cachelines"]).run()?;
        Ok(Self {
            library: target_dir().join("release/libescrow_cachelines.so"),
            report: tempfile::NamedTempFile::new()?,
        })
    }

    /// The options of `escrow run` for such a machine, with the plugin in it.
    pub fn options(&self, cpus: u32, nodes: u32, keeps_sites: bool) -> Vec<OsString> {
        let mut plugin = qemu_option("file=", &self.library);
        plugin.push(qemu_option(
            format!(",cpus={cpus},nodes={nodes},sites={keeps_sites},report="),
            self.report.path(),
        ));
        // With x2APIC, an interrupt is not sent by an access to memory, and the plugin would miss it.
        let cpu = "--qemu-arg -cpu --qemu-arg max,x2apic=off";
        let machine = format!("--icount --cpus {cpus} --numa {nodes} {cpu} --qemu-arg -plugin --qemu-arg");
        machine.split(' ').map(OsString::from).chain([plugin]).collect()
    }

    /// Those of the last run, which had `cpus` CPUs.
    pub fn windows(&self, cpus: u32) -> Result<Vec<Window>> {
        parse(self.report.path(), cpus).context("cannot read the plugin's report")
    }
}

impl Window {
    pub fn check_interleaving(&self) -> Result<()> {
        let interleaving = self.interleaving;
        ensure!(
            interleaving >= LEAST_INTERLEAVING,
            "the CPUs did not take turns: the interleaving is {interleaving:.2}, under {LEAST_INTERLEAVING}"
        );
        Ok(())
    }
}

fn parse(report: &Path, cpus: u32) -> Result<Vec<Window>> {
    let (mut windows, mut operations) = (Vec::<Window>::new(), 0);
    for record in fs::read_to_string(report)?.lines() {
        let numbers = record.split(' ').skip(1).map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        if let (true, Some(&all)) = (record.starts_with("window "), numbers.first()) {
            operations = all;
        }
        let each = |count: u64| count as f64 / operations as f64;
        match (&numbers[..], windows.last_mut()) {
            (&[_, alternations, fewest, cpu_moves, node_moves, interrupts, instructions], _) => {
                windows.push(Window {
                    interleaving: each(alternations.min(fewest * u64::from(cpus))),
                    cpu_moves: each(cpu_moves),
                    node_moves: each(node_moves),
                    interrupts: each(interrupts),
                    instructions: each(instructions),
                    sites: Vec::new(),
                })
            }
            (&[line, instruction, is_write, transfers, moves], Some(window)) => {
                let (is_write, transfers, moves) = (is_write != 0, each(transfers), each(moves));
                window.sites.push(Site { line, instruction, is_write, transfers, moves });
            }
            _ => bail!("unknown record: {record}"),
        }
    }
    Ok(windows)
}
