//! `cargo xtask`: every chore of the project.

#![forbid(unsafe_code)]

mod bench;
mod check;
mod demo;
mod trials;

use std::num::{NonZeroU32, NonZeroUsize};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Every chore of the project. Each installs what it needs, and says so
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build target/release/escrow, with the kernel and the guest's programs inside, and the C library
    Build,
    /// Check the style, and run every test
    Test,
    /// Show an install that commits, one that fails, and one that loses power
    Demo,
    /// Measure Escrow beside Linux
    Bench {
        /// Runs of each timed measurement
        #[arg(long, default_value = "5")]
        rounds: NonZeroUsize,
    },
    /// Run the long power-off trials and their controls
    Trials {
        /// Cuts for each workload
        #[arg(long, default_value = "1000")]
        cuts: NonZeroU32,
        /// Live kills of QEMU
        #[arg(long, default_value = "100")]
        kills: NonZeroU32,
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
        Task::Build => {
            xtask::build::c_library()?;
            xtask::build::escrow().map(|escrow| println!("{}", escrow.display()))
        }
        Task::Test => check::run(),
        Task::Demo => demo::run(),
        Task::Bench { rounds } => bench::run(rounds.get()),
        Task::Trials { cuts, kills } => trials::run(cuts.get(), kills.get()),
    }
}
