//! `cargo xtask`: every chore of the project.

#![forbid(unsafe_code)]

mod bench;
mod bench_durable;
mod ci;
mod crash_trials;
mod demo;
mod downloads;
mod file_systems;
mod fuzz;
mod large_transactions;
mod packages;
mod scaling;
mod servers;
mod stress;
mod syscalls;
mod systemd;
mod tocttou;

use std::num::{NonZeroU32, NonZeroUsize};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xtask::fixtures::Fixtures;

/// Every chore of the project. Each installs what it needs, and says so
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Make the Debian image, the packages and the Linux peer that the tests use, and print their paths
    Fixtures,
    /// Build target/release/escrow, with the kernel and the guest's programs inside, and the C library
    Build,
    /// Build what goes inside the launcher, for its build script
    #[command(hide = true)]
    Payload,
    /// Make a tarball and a Debian package in target/dist
    Dist,
    /// Check the style, and run every test
    Test {
        /// Run only the whole-system tests, with these options of `escrow run`, such as `--cpus 4 --numa 2`
        #[arg(last = true, value_name = "OPTION VALUE")]
        options: Vec<String>,
    },
    /// Show an install that commits, one that fails, and one that loses power
    Demo,
    /// Measure Escrow beside Linux
    #[command(args_conflicts_with_subcommands = true)]
    Bench {
        #[command(flatten)]
        options: bench::Options,
        #[command(subcommand)]
        suite: Option<Suite>,
    },
    /// Play the check-then-use races with and without a transaction, and print the table
    Tocttou {
        /// Rounds in each arm of each race
        #[arg(long, default_value = "10000")]
        rounds: NonZeroU32,
        /// The races to play [default: all]
        races: Vec<String>,
    },
    /// Write the pages that are generated from the source
    Docs,
    /// Commit and roll back 4 GiB and 100,000 files in a 512 MiB guest, and a tenth of each
    Scale {
        /// Divide the sizes by this
        #[arg(long, default_value = "1")]
        divisor: NonZeroU32,
    },
    /// Fill guests of 64 MiB to 1 GiB with many shapes of work, up to and past the limit of memory
    Pressure(xtask::pressure::Options),
    /// Run the tests of files, transactions and races on each of ext4, tmpfs and persistent memory
    FileSystems,
    /// Run apt, a compiler, pip, git and other real programs: rolled back, committed and plain
    Programs {
        /// The cases to run [default: all]
        cases: Vec<String>,
    },
    /// Install and purge fifty popular packages under tx, and compare the files with Linux's
    Packages,
    /// Download with apt, curl, pip and git under tx: committed, failing, with a server that dies, and with power cuts
    Downloads {
        /// Power cuts for each case
        #[arg(long, default_value = "20")]
        cuts: NonZeroU32,
        /// The cases to run [default: all]
        cases: Vec<String>,
    },
    /// Install PostgreSQL, MariaDB, Redis, nginx and OpenSSH under tx, and use each
    Servers {
        /// The servers to try [default: all]
        cases: Vec<String>,
    },
    /// Boot Debian servers with systemd, and test their daemons, confined units and services under tx
    Systemd {
        #[arg(default_values = ["bookworm", "trixie"])]
        suites: Vec<String>,
    },
    /// Run stress-ng and fio on two CPUs, and look for wrong data, leaks and damage
    Stress {
        /// How long to go on
        #[arg(long, default_value = "600")]
        seconds: u32,
    },
    /// Make random system calls, as a user and then as root
    Fuzz {
        /// Calls by each of the two
        #[arg(long, default_value = "10000000")]
        calls: u64,
        /// Repeat the choices of an earlier run
        #[arg(long)]
        seed: Option<u64>,
        /// The memory of each guest
        #[arg(long, value_name = "SIZE", default_value = "1G")]
        memory: String,
        /// Have one in this many of the kernel's fallible allocations fail
        #[arg(long, value_name = "N")]
        fail_one_in: Option<std::num::NonZeroU64>,
    },
    /// Run the long power-off trials and their controls
    Trials {
        /// Cuts for each workload
        #[arg(long, default_value = "1000")]
        cuts: NonZeroU32,
        /// Live kills of QEMU
        #[arg(long, default_value = "100")]
        kills: NonZeroU32,
        /// Run only the trials with this text in their names
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        only: String,
    },
}

#[derive(clap::Subcommand)]
enum Suite {
    /// Measure what limits scaling: cache lines that move, the speed on two CPUs, and the cost on one
    Scale(Box<scaling::Options>),
    /// Time a small durable transaction on persistent memory and on ext4
    Durable {
        /// Runs of each timed measurement
        #[arg(long, default_value = "5")]
        rounds: NonZeroUsize,
    },
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::Fixtures => {
            let fixtures = Fixtures::prepare()?;
            let linux = fixtures.linux()?;
            let Fixtures { escrow, image, packages } = fixtures;
            for (name, path) in
                [("escrow", escrow), ("image", image), ("packages", packages), ("linux", linux)]
            {
                println!("{name}={}", path.display());
            }
            Ok(())
        }
        Task::Build => {
            xtask::build::c_library()?;
            xtask::build::escrow().map(|escrow| println!("{}", escrow.display()))
        }
        Task::Payload => {
            xtask::build::payload()?.iter().for_each(|(name, path)| println!("{name}={}", path.display()));
            Ok(())
        }
        Task::Dist => {
            let dist = xtask::dist::make(&xtask::build::escrow()?, &xtask::target_dir().join("dist"))?;
            [dist.tarball, dist.deb, dist.kernel, dist.guest_deb]
                .iter()
                .for_each(|file| println!("{}", file.display()));
            Ok(())
        }
        Task::Test { options } if options.is_empty() => ci::run(),
        Task::Test { options } => ci::in_guests_with(&options),
        Task::Demo => demo::run(),
        Task::Bench { options, suite: None } => bench::run(options),
        Task::Bench { suite: Some(Suite::Scale(options)), .. } => scaling::run(*options),
        Task::Bench { suite: Some(Suite::Durable { rounds }), .. } => bench_durable::run(rounds.get()),
        Task::Tocttou { rounds, races } => tocttou::run(rounds.get(), &races),
        Task::Docs => syscalls::write(),
        Task::Scale { divisor } => large_transactions::run(divisor.get()),
        Task::Trials { cuts, kills, only } => crash_trials::run(cuts.get(), kills.get(), &only),
        Task::Pressure(options) => xtask::pressure::run(&options),
        Task::FileSystems => file_systems::run(),
        Task::Programs { cases } => {
            let cases = xtask::programs::select(&cases)?;
            xtask::programs::run(&Fixtures::prepare()?, &cases)
        }
        Task::Packages => packages::run(),
        Task::Downloads { cuts, cases } => downloads::run(cuts.get(), &cases),
        Task::Servers { cases } => servers::run(&cases),
        Task::Systemd { suites } => systemd::run(&suites),
        Task::Stress { seconds } => stress::run(seconds),
        Task::Fuzz { calls, seed, memory, fail_one_in } => fuzz::run(calls, seed, &memory, fail_one_in),
    }
}
