//! `cargo xtask bench`: Escrow beside Debian's Linux. `docs/performance.md` has the method.

mod calls;
mod fairness;
mod footprint;
mod growth;
mod guest;
mod network;
mod plot;
mod report;
mod workloads;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use self::guest::Bench;
use self::report::Table;

#[derive(clap::Args)]
pub struct Options {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// Runs of each timed measurement [default: 5, but 1 for stall, fsync, hogs and contention]
    #[arg(long)]
    rounds: Option<NonZeroUsize>,
    /// The folder for bench.json and bench.svg [default: target]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// System calls, in instructions: plain, in transactions, and beside one
    Instructions,
    /// Plain system calls, in time
    Calls,
    Install,
    Make,
    Postmark,
    LfsSmall,
    LfsLarge,
    Andrew,
    /// The record store, against the same with locks and fsync
    Records,
    /// iperf3, Redis and nginx, over loopback and over virtio-net
    Network,
    Launch,
    /// A Debian server with systemd, until it is running
    Boot,
    /// A command in a guest that is already up, against the same with a launch
    Exec,
    /// The least memory for the install
    Memory,
    /// Commits, aborts and lookups at ten times the size
    Growth,
    /// The worst time of unrelated calls while 100,000 files commit
    Stall,
    /// fsync on an idle disk, beside 400 MiB written to another
    Fsync,
    /// The shares of 16 processes that only compute
    Hogs,
    /// A writer among readers, retries on a hot file, and root beside a user's retrying reader
    Contention,
}

impl Part {
    fn measure(self, bench: &Bench) -> Result<Vec<Table>> {
        let table = match self {
            Self::Instructions => return calls::instructions(bench),
            Self::Calls => calls::times(bench),
            Self::Install => workloads::INSTALL.measure(bench),
            Self::Make => workloads::MAKE.measure(bench),
            Self::Postmark => workloads::POSTMARK.measure(bench),
            Self::LfsSmall => workloads::LFS_SMALL.measure(bench),
            Self::LfsLarge => workloads::LFS_LARGE.measure(bench),
            Self::Andrew => workloads::ANDREW.measure(bench),
            Self::Records => workloads::RECORDS.measure(bench),
            Self::Network => network::measure(bench),
            Self::Launch => footprint::launch(bench),
            Self::Boot => footprint::boot(bench),
            Self::Exec => footprint::exec(bench),
            Self::Memory => footprint::least_memory(bench),
            Self::Growth => growth::measure(bench),
            Self::Stall => return fairness::stall(bench),
            Self::Fsync => return fairness::fsync(bench),
            Self::Hogs => return fairness::hogs(bench),
            Self::Contention => return fairness::contention(bench),
        };
        Ok(vec![table?])
    }
}

pub fn run(Options { parts, rounds, output }: Options) -> Result<()> {
    let (bench, output) =
        (Bench::new(rounds.map(NonZeroUsize::get))?, output.unwrap_or_else(xtask::target_dir));
    std::fs::create_dir_all(&output)?;
    let mut tables = Vec::new();
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        for table in part.measure(&bench)? {
            println!("{table}");
            tables.push(table);
        }
    }
    println!("{}", report::summary(&tables));
    let [json, svg] = ["bench.json", "bench.svg"].map(|name| output.join(name));
    std::fs::write(&json, report::json(&tables))?;
    plot::write(&tables, &svg)?;
    eprintln!("xtask: wrote {} and {}", json.display(), svg.display());
    Ok(())
}
