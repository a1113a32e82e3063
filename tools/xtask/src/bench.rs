//! `cargo xtask bench`: Escrow beside Debian's Linux, with the same QEMU, `init` and disk.
//!
//! The two take turns, so that a busy host slows both alike. Read the ratios, not the times.

use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;

const INSTALL: &str = "dpkg -i /run/share/openssh-client.deb";
/// In MiB. The search for the least memory goes up to the limit in these steps.
const MEMORY_STEP: u32 = 8;
const MEMORY_LIMIT: u32 = 512;

struct Bench {
    fixtures: Fixtures,
    linux: PathBuf,
    scratch: tempfile::TempDir,
}

#[derive(Clone, Copy)]
enum Kernel {
    Escrow,
    Linux,
}

pub fn run(rounds: usize) -> Result<()> {
    let fixtures = Fixtures::prepare()?;
    let bench = Bench { linux: fixtures.linux()?, fixtures, scratch: tempfile::tempdir()? };
    let row = |name: &str, unit: &str, decimals: usize, escrow: f64, linux: f64| {
        println!(
            "| {name} | {escrow:.decimals$} {unit} | {linux:.decimals$} {unit} | {:.2} |",
            escrow / linux
        );
    };
    println!(
        "| Two CPUs; times are medians of {rounds} | Escrow | Linux | Escrow / Linux |\n|---|---|---|---|"
    );

    let [escrow, linux] =
        medians(rounds, [&|| bench.launch(Kernel::Escrow), &|| bench.launch(Kernel::Linux)])?;
    row("`escrow run -- true`", "s", 2, escrow, linux);

    let in_transaction = format!("tx {INSTALL}");
    let [with_tx, without_tx, linux] = medians(
        rounds,
        [&|| bench.time(Kernel::Escrow, &in_transaction), &|| bench.time(Kernel::Escrow, INSTALL), &|| {
            bench.time(Kernel::Linux, INSTALL)
        }],
    )?;
    row("Install openssh-client, under `tx` on Escrow", "s", 2, with_tx, linux);
    row("The same with no `tx`", "s", 2, without_tx, linux);

    let escrow = bench.least_memory(Kernel::Escrow, &in_transaction)?;
    let linux = bench.least_memory(Kernel::Linux, INSTALL)?;
    row("Least memory for the install, under `tx` on Escrow", "MiB", 0, escrow.into(), linux.into());
    Ok(())
}

fn medians<const N: usize>(rounds: usize, measures: [&dyn Fn() -> Result<f64>; N]) -> Result<[f64; N]> {
    let mut samples = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (measure, samples) in measures.iter().zip(&mut samples) {
            samples.push(measure()?);
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }))
}

impl Bench {
    fn select(&self, kernel: Kernel, mut run: Command) -> Command {
        if let Kernel::Linux = kernel {
            run.arg("--linux").arg(&self.linux);
        }
        run.args(["--timeout", "60"]).stdin(std::process::Stdio::null());
        run
    }

    /// The copy is already on the host's disk, so the guest's flushes pay only for its own writes.
    fn on_fresh_disk(&self, kernel: Kernel) -> Result<Command> {
        let disk = self.fixtures.fresh_disk(self.scratch.path().join("disk.img"))?;
        std::fs::File::open(&disk)?.sync_all()?;
        Ok(self.select(kernel, self.fixtures.escrow("run", &disk)))
    }

    fn launch(&self, kernel: Kernel) -> Result<f64> {
        let mut run = Command::new(&self.fixtures.escrow);
        run.args(["run", "--snapshot", "--disk"]).arg(&self.fixtures.image);
        let started = Instant::now();
        self.select(kernel, run).args(["--", "true"]).read()?;
        Ok(started.elapsed().as_secs_f64())
    }

    /// By the guest's clock, until everything is on the disk.
    fn time(&self, kernel: Kernel, command: &str) -> Result<f64> {
        let script = format!("TIMEFORMAT=%R; {{ time {{ {command} && sync; }} >/dev/null 2>&3; }} 3>&2 2>&1");
        Ok(self.on_fresh_disk(kernel)?.args(["--", "bash", "-c", &script]).read()?.trim().parse()?)
    }

    /// In MiB, by bisection.
    fn least_memory(&self, kernel: Kernel, command: &str) -> Result<u32> {
        let attempt = |mebibytes: u32| -> Result<Result<String>> {
            let mut run = self.on_fresh_disk(kernel)?;
            Ok(run.args(["--memory", &format!("{mebibytes}M"), "--"]).args(command.split(' ')).read())
        };
        attempt(MEMORY_LIMIT)?.with_context(|| format!("the install fails even in {MEMORY_LIMIT} MiB"))?;
        let (mut too_little, mut enough) = (0, MEMORY_LIMIT);
        while enough - too_little > MEMORY_STEP {
            let middle = too_little.midpoint(enough);
            *(if attempt(middle)?.is_ok() { &mut enough } else { &mut too_little }) = middle;
        }
        Ok(enough)
    }
}
