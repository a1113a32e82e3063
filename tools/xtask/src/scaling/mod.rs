//! `cargo xtask bench scale`: what limits the kernel on many CPUs. `docs/scaling.md` has the method.

mod counts;
mod explain;
mod plot;
mod speedup;

use std::ffi::OsString;
use std::fs;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;

pub use self::speedup::spread;

const PROGRAM: &str = "scale";
const PROGRAMS: &str = "/run/programs";

#[derive(clap::Args)]
pub struct Options {
    /// Each is NAME, or NAME@FOLDER to have its files on another mount of the guest [default: all]
    workloads: Vec<String>,
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "lines,clock,instructions")]
    parts: Vec<Part>,
    /// The kernels to measure. Linux is only timed
    #[arg(long, value_delimiter = ',', default_value = "escrow,big,whole-file,linux")]
    kernels: Vec<Kernel>,
    /// The machines on which lines are counted
    #[arg(long, value_delimiter = ',', default_value = "2,4,8,16", value_parser = clap::value_parser!(u32).range(2..=64))]
    cpus: Vec<u32>,
    /// Their NUMA nodes [default: one for every four CPUs]
    #[arg(long)]
    numa: Option<NonZeroU32>,
    /// Operations in each counted window, over all CPUs
    #[arg(long, default_value = "4096")]
    operations: NonZeroU32,
    /// Runs of each timed measurement
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// An argument for Escrow's kernel
    #[arg(long = "kernel-arg", value_name = "K=V")]
    kernel_args: Vec<String>,
    /// An argument for `escrow run`, such as another disk
    #[arg(long = "run-arg", value_name = "ARG", allow_hyphen_values = true)]
    run_args: Vec<OsString>,
    /// Where the plot of lines moved goes [default: target/scaling.svg]
    #[arg(long, value_name = "SVG")]
    plot: Option<PathBuf>,
    /// In place of the tables, show the lines that move most and the code that moves them, for the first
    /// of --kernels on the last of --cpus. ELF is the kernel that ESCROW boots, if that is set
    #[arg(long, value_name = "ELF", require_equals = true)]
    explain: Option<Option<PathBuf>>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// Cache lines moved and interrupts sent
    Lines,
    /// The speed on two CPUs over that on one
    Clock,
    /// Instructions on one CPU
    Instructions,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kernel {
    Escrow,
    /// Escrow with locking=big
    Big,
    /// Escrow with range_locks=0, so that each range lock covers its whole file
    WholeFile,
    Linux,
}

impl Kernel {
    fn title(self) -> &'static str {
        match self {
            Self::Escrow => "Escrow",
            Self::Big => "Big lock",
            Self::WholeFile => "Whole-file lock",
            Self::Linux => "Linux",
        }
    }
}

struct Workload {
    /// As the guest program takes it.
    name: String,
    commutes: bool,
}

struct Bench {
    options: Options,
    workloads: Vec<Workload>,
    fixtures: Fixtures,
    /// Holds only the guest program, since Linux gets a copy of all that is shared.
    programs: tempfile::TempDir,
}

pub fn run(options: Options) -> Result<()> {
    let programs = tempfile::tempdir()?;
    let program = xtask::build::guest_program(PROGRAM)?;
    fs::copy(&program, programs.path().join(PROGRAM))?;
    let workloads = select(&Command::new(program).arg("list").read()?, &options.workloads)?;
    let bench = Bench { options, workloads, fixtures: Fixtures::prepare()?, programs };
    if let Some(elf) = &bench.options.explain {
        return explain::run(&bench, elf.clone());
    }
    bench.options.parts.iter().try_for_each(|part| match part {
        Part::Lines => counts::lines(&bench),
        Part::Clock => speedup::run(&bench),
        Part::Instructions => counts::instructions(&bench),
    })
}

fn select(list: &str, wanted: &[String]) -> Result<Vec<Workload>> {
    let known: Vec<_> = list.lines().filter_map(|line| line.split_once(' ')).collect();
    let names: Vec<_> = known.iter().map(|(name, _)| name.to_string()).collect();
    let find = |wanted: &String| {
        let (name, folder) = wanted.split_once('@').unwrap_or((wanted, "/"));
        ensure!(folder.starts_with('/'), "the folder in {wanted} must be an absolute path");
        let found = known.iter().find(|(known, _)| *known == name);
        let (_, commutes) =
            found.with_context(|| format!("there is no workload {name}; there are {}", names.join(", ")))?;
        Ok(Workload { name: wanted.clone(), commutes: commutes.parse()? })
    };
    if wanted.is_empty() { &names } else { wanted }.iter().map(find).collect()
}

impl Bench {
    /// Runs all the workloads in one boot, and returns what the guest program prints.
    fn boot(&self, kernel: Kernel, machine: &[OsString], mode: &[&str]) -> Result<String> {
        let mut run = Command::new(&self.fixtures.escrow);
        run.args(["run", "--snapshot", "--timeout", "600", "--disk"]).arg(&self.fixtures.image);
        run.arg("--share").arg(format!("{}:{PROGRAMS}", self.programs.path().display()));
        if kernel == Kernel::Linux {
            run.arg("--linux").arg(self.fixtures.linux()?);
        } else {
            let locking = match kernel {
                Kernel::Big => Some("locking=big"),
                Kernel::WholeFile => Some("range_locks=0"),
                _ => None,
            };
            if self.workloads.iter().any(|workload| workload.name.contains("pmem")) {
                // With --snapshot, the file is never made.
                run.arg("--pmem").arg(format!("{}:/pmem", self.programs.path().join("pmem").display()));
            }
            let arguments = self.options.kernel_args.iter().map(String::as_str).chain(locking);
            run.args(arguments.flat_map(|argument| ["--kernel-arg", argument]));
        }
        run.args(machine).args(&self.options.run_args).stdin(std::process::Stdio::null());
        run.args(["--", &format!("{PROGRAMS}/{PROGRAM}")]).args(mode);
        run.args(self.workloads.iter().map(|workload| &workload.name)).read()
    }

    /// Prints a row for each workload. `cells` gets the workload's index.
    fn table(&self, title: &str, columns: &[String], cells: impl Fn(usize) -> Vec<String>) {
        println!("| {title} | {} |\n|---|{}", columns.join(" | "), "---|".repeat(columns.len()));
        for (index, workload) in self.workloads.iter().enumerate() {
            println!("| `{}` | {} |", workload.name, cells(index).join(" | "));
        }
        println!();
    }
}
