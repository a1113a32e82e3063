//! What it takes to run at all: the time to launch, and memory.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use escrow_host::program::Checked;

use super::guest::{Bench, Kernel};
use super::report::{KERNELS, Row, Table};

const TIME_LIMIT: [&str; 2] = ["--timeout", "60"];
/// In MiB. The search for the least memory goes up to the limit in these steps.
const MEMORY_STEP: u32 = 4;
const MEMORY_LIMIT: u32 = 256;

pub fn launch(bench: &Bench) -> Result<Table> {
    let time = |kernel| {
        let mut run = Command::new(&bench.fixtures.escrow);
        run.args(["run", "--snapshot", "--disk"]).arg(&bench.fixtures.image).args(TIME_LIMIT);
        let started = Instant::now();
        bench.select(kernel, run).args(["--", "true"]).read()?;
        anyhow::Ok(started.elapsed().as_secs_f64())
    };
    let samples = (0..bench.rounds).map(|_| Ok([time(Kernel::Escrow)?, time(Kernel::Linux)?]));
    let row = Row {
        name: "escrow run -- true".into(),
        samples: samples.collect::<Result<_>>()?,
        target: Some(0.1),
    };
    Ok(Table { title: "Launch to exit", unit: "s", sides: KERNELS, rows: vec![row] })
}

pub fn boot(bench: &Bench) -> Result<Table> {
    let (guests, image) = (tempfile::tempdir()?, bench.fixtures.systemd(escrow_host::debian::SUITE)?);
    let escrow = |words: &[&str]| {
        let mut escrow = Command::new(&bench.fixtures.escrow);
        escrow.env("XDG_RUNTIME_DIR", guests.path()).stdin(Stdio::null()).args(words);
        escrow
    };
    let time = |kernel| {
        let mut start =
            bench.select(kernel, escrow(&["start", "bench", "--boot", "--snapshot", "--timeout", "300"]));
        let started = Instant::now();
        start.arg("--disk").arg(&image).read()?;
        let seconds = started.elapsed().as_secs_f64();
        let is_running = escrow(&["exec", "bench", "--", "systemctl", "is-system-running"]).read();
        escrow(&["stop", "--cut", "bench"]).read().and(is_running).map(|_| seconds)
    };
    let samples = (0..bench.rounds).map(|_| Ok([time(Kernel::Escrow)?, time(Kernel::Linux)?]));
    let row = Row {
        name: "Debian 12 with systemd".into(),
        samples: samples.collect::<Result<_>>()?,
        target: Some(0.7),
    };
    Ok(Table { title: "Boot to running", unit: "s", sides: KERNELS, rows: vec![row] })
}

pub fn exec(bench: &Bench) -> Result<Table> {
    let guests = tempfile::tempdir()?;
    let time = |words: &[&str], boots: bool| {
        let mut escrow = Command::new(&bench.fixtures.escrow);
        escrow.env("XDG_RUNTIME_DIR", guests.path()).stdin(Stdio::null()).arg(words[0]);
        if boots {
            escrow.args(["--snapshot", "--disk"]).arg(&bench.fixtures.image).args(TIME_LIMIT);
        }
        let started = Instant::now();
        escrow.args(&words[1..]).read().map(|_| started.elapsed().as_secs_f64())
    };
    time(&["start", "bench"], true)?;
    let round = |_| Ok([time(&["exec", "bench", "--", "true"], false)?, time(&["run", "--", "true"], true)?]);
    let samples = (0..bench.rounds).map(round).collect::<Result<_>>();
    time(&["stop", "bench"], false)?;
    let row = Row { name: "true".into(), samples: samples?, target: Some(0.25) };
    Ok(Table { title: "One command", unit: "s", sides: ["escrow exec", "escrow run"], rows: vec![row] })
}

pub fn least_memory(bench: &Bench) -> Result<Table> {
    let samples = vec![[bisect(bench, Kernel::Escrow)?.into(), bisect(bench, Kernel::Linux)?.into()]];
    let row = Row { name: "tx dpkg -i".into(), samples, target: Some(0.5) };
    Ok(Table { title: "Least memory", unit: "MiB", sides: KERNELS, rows: vec![row] })
}

fn bisect(bench: &Bench, kernel: Kernel) -> Result<u32> {
    let attempt = |mebibytes: u32| -> Result<Result<String>> {
        let mut run = bench.on_copy_of(&bench.fixtures.image, kernel)?;
        run.args(TIME_LIMIT).args(["--memory", &format!("{mebibytes}M"), "--"]);
        run.args((kernel == Kernel::Escrow).then_some("tx"));
        Ok(run.args(["dpkg", "-i", "/run/share/openssh-client.deb"]).read())
    };
    attempt(MEMORY_LIMIT)?.with_context(|| format!("the install fails even in {MEMORY_LIMIT} MiB"))?;
    let (mut too_little, mut enough) = (0, MEMORY_LIMIT);
    while enough - too_little > MEMORY_STEP {
        let middle = too_little.midpoint(enough);
        *(if attempt(middle)?.is_ok() { &mut enough } else { &mut too_little }) = middle;
    }
    Ok(enough)
}
