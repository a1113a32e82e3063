//! Runs a script on either kernel, with the same QEMU, `init`, disk and programs, and collects its figures.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use escrow_host::program::Checked;
use xtask::fixtures::{Fixtures, require_clean};

use super::report::Row;

const TIME_LIMIT: &str = "900";
/// The program is copied, so that both kernels run it from the same disk.
const PRELUDE: &str = "cp /run/share/bench /usr/local/bin; mkdir -p /srv/work; cd /srv/work";
pub const COUNTING: [&str; 3] = ["--icount", "--cpus", "1"];

#[derive(Clone, Copy, PartialEq)]
pub enum Kernel {
    Escrow,
    Linux,
}

/// Each has its name, in the order of the script.
pub type Figures = Vec<(String, f64)>;

pub struct Bench {
    pub fixtures: Fixtures,
    pub rounds: usize,
    /// For the measurements that watch many calls over several seconds.
    pub long_rounds: usize,
    linux: PathBuf,
    /// Holds the disk, and the folder that guests get.
    scratch: tempfile::TempDir,
    ticks_per_second: OnceLock<f64>,
}

impl Bench {
    pub fn new(rounds: Option<usize>) -> Result<Self> {
        let (fixtures, scratch) = (Fixtures::prepare()?, tempfile::tempdir()?);
        let share = scratch.path().join("share");
        fs::create_dir(&share)?;
        fs::copy(xtask::build::guest_program("bench")?, share.join("bench"))?;
        fs::copy(fixtures.packages.join("openssh-client.deb"), share.join("openssh-client.deb"))?;
        let (linux, fixtures) = (fixtures.linux()?, Fixtures { packages: share, ..fixtures });
        let (rounds, long_rounds) = (rounds.unwrap_or(5), rounds.unwrap_or(1));
        Ok(Self { fixtures, rounds, long_rounds, linux, scratch, ticks_per_second: OnceLock::new() })
    }

    pub fn select(&self, kernel: Kernel, mut run: Command) -> Command {
        if kernel == Kernel::Linux {
            run.arg("--linux").arg(&self.linux);
        }
        run.stdin(Stdio::null());
        run
    }

    fn disk(&self) -> PathBuf {
        self.scratch.path().join("disk.img")
    }

    /// The copy is already on the host's disk, so the guest's flushes pay only for its own writes.
    pub fn on_copy_of(&self, image: &Path, kernel: Kernel) -> Result<Command> {
        escrow_host::sparse::copy(image, &self.disk())?;
        fs::File::open(self.disk())?.sync_all()?;
        Ok(self.select(kernel, self.fixtures.escrow("run", &self.disk())))
    }

    /// In `script`, `$tx` is `tx` on Escrow and nothing on Linux.
    fn command(&self, image: &Path, kernel: Kernel, options: &[&str], script: &str) -> Result<Command> {
        let mut run = self.on_copy_of(image, kernel)?;
        let tx = if kernel == Kernel::Escrow { "tx=tx" } else { "tx=" };
        run.args(["--timeout", TIME_LIMIT, "--env", tx]).args(options);
        run.args(["--", "bash", "-ec", &format!("{PRELUDE}\n{script}")]);
        Ok(run)
    }

    /// The lines of `NAME NUMBER` that `script` prints.
    pub fn figures(&self, image: &Path, kernel: Kernel, options: &[&str], script: &str) -> Result<Figures> {
        let output = self.command(image, kernel, options, script)?.read()?;
        require_clean(&self.disk())?;
        output.lines().map(figure).collect()
    }

    /// Runs `script` on the two kernels in turn, so that a busy host slows both alike. `units` are in a second.
    pub fn times(&self, image: &Path, options: &[&str], script: &str, units: f64) -> Result<Vec<Row>> {
        let scale = units / self.ticks_per_second()?;
        let time = |kernel| -> Result<Figures> {
            let figures = self.figures(image, kernel, options, script)?;
            Ok(figures.into_iter().map(|(name, ticks)| (name, ticks * scale)).collect())
        };
        let rounds = (0..self.rounds).map(|_| Ok([time(Kernel::Escrow)?, time(Kernel::Linux)?]));
        Row::pair(&rounds.collect::<Result<Vec<_>>>()?)
    }

    /// The rate of the time-stamp counter, by the host's clock.
    fn ticks_per_second(&self) -> Result<f64> {
        if let Some(&rate) = self.ticks_per_second.get() {
            return Ok(rate);
        }
        let script = "bench clock >/dev/null; bench clock; sleep 3; bench clock";
        let mut run = self.command(&self.fixtures.image, Kernel::Escrow, &[], script)?;
        let mut guest = run.stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(guest.stdout.take().expect("it is piped")).lines();
        let readings: Vec<_> = lines.map(|line| (line, Instant::now())).collect();
        ensure!(guest.wait()?.success(), "the guest cannot read its counter");
        let [(first, start), (last, end)] = readings.try_into().ok().context("two readings are expected")?;
        let rate = (figure(&last?)?.1 - figure(&first?)?.1) / (end - start).as_secs_f64();
        Ok(*self.ticks_per_second.get_or_init(|| rate))
    }
}

fn figure(line: &str) -> Result<(String, f64)> {
    let parsed = line.rsplit_once(' ').and_then(|(name, number)| Some((name.into(), number.parse().ok()?)));
    parsed.with_context(|| format!("the guest printed: {line}"))
}
