//! `cargo xtask pressure`: chooses the cases, runs several guests at once, and prints the table.

use std::num::NonZeroUsize;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use escrow_host::program::Checked;

use super::{Case, Mode, Reached, Shape, Work};
use crate::fixtures::Fixtures;

const GIBIBYTE: u64 = 1024;
/// Only a hang reaches it.
const TIME_LIMIT: &str = "1200";
const PROMISE: Work =
    Work { mebibytes: GIBIBYTE, shape: Shape::EmptyFiles, count: 500_000, options: "transaction" };

#[derive(clap::Args)]
pub struct Options {
    /// The shapes of work [default: all]
    shapes: Vec<Shape>,
    /// The sizes of the guests
    #[arg(long, value_name = "MIB", value_delimiter = ',', default_value = "64,128,256,512,1024")]
    #[arg(value_parser = clap::value_parser!(u64).range(32..=8192))]
    memory: Vec<u64>,
    /// Run these on every guest [default: all in 64 MiB, and at most one for each shape in the larger guests]
    #[arg(long, value_delimiter = ',')]
    mode: Vec<Mode>,
    /// Run every mode on every guest
    #[arg(long, conflicts_with = "mode")]
    all: bool,
    /// Guests that run at once
    #[arg(long, default_value = "2")]
    jobs: NonZeroUsize,
}

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Case(Case),
    /// [`PROMISE`] commits whole.
    Promise,
}

/// From 128 MiB to 1 GiB, each shape takes four modes in turn. The plain ones are the longest, and 512 MiB
/// goes without them.
fn is_in_default_sweep(Case { mebibytes, shape, mode }: Case) -> bool {
    use Mode::*;
    const TURNS: [Mode; 4] = [RootLimit, UserLimit, UserPlain, RootPlain];
    // The slowest shapes have the shortest case in the largest guest.
    let in_a_gibibyte = match shape {
        Shape::EmptyFiles | Shape::Attributes | Shape::DeepTrees | Shape::Mappings => 0,
        Shape::SmallFiles | Shape::Renames | Shape::Deletes => 1,
        Shape::LongNames | Shape::SparseWrites => 2,
        Shape::HardLinks => 3,
    };
    let halvings = GIBIBYTE.ilog2().abs_diff(mebibytes.ilog2()) as usize;
    let is_stated_limit = (mebibytes, shape, mode) == (GIBIBYTE, Shape::EmptyFiles, UserLimit);
    let is_skipped = mebibytes == GIBIBYTE / 2 && matches!(mode, RootPlain | UserPlain);
    let has_turn = mode == TURNS[(in_a_gibibyte + halvings) % TURNS.len()];
    mebibytes <= 64 || is_stated_limit || has_turn && !is_skipped
}

impl Options {
    fn shapes(&self) -> &[Shape] {
        if self.shapes.is_empty() { Shape::value_variants() } else { &self.shapes }
    }

    fn jobs(&self) -> Vec<Job> {
        let mut cases = Vec::new();
        for &mebibytes in &self.memory {
            for &shape in self.shapes() {
                cases.extend(Mode::value_variants().iter().map(|&mode| Case { mebibytes, shape, mode }));
            }
        }
        cases.retain(|case| match &self.mode[..] {
            [] => self.all || is_in_default_sweep(*case),
            modes => modes.contains(&case.mode),
        });
        // The longest go first, so that no guest runs alone for long at the end.
        cases.sort_by_key(|case| std::cmp::Reverse(case.filling()));
        let has_promise = cases.contains(&limit_of_files(Mode::RootLimit));
        has_promise.then_some(Job::Promise).into_iter().chain(cases.into_iter().map(Job::Case)).collect()
    }
}

fn limit_of_files(mode: Mode) -> Case {
    Case { mebibytes: GIBIBYTE, shape: Shape::EmptyFiles, mode }
}

impl Job {
    fn run(self, escrow: &Path, program: &Path) -> Result<Reached> {
        let folder = program.parent().context("the program is in a folder")?;
        let boot = |mebibytes: u64| {
            move |disk: &Path, arguments: &[String]| {
                let mut run = Command::new(escrow);
                run.arg("run").arg("--disk").arg(disk).arg("--share").arg(folder).stdin(Stdio::null());
                run.args(["--memory", &format!("{mebibytes}M"), "--timeout", TIME_LIMIT]);
                run.args(["--", "/run/share/pressure"]).args(arguments).read()
            }
        };
        match self {
            Self::Case(case) => case.run(&boot(case.mebibytes)),
            Self::Promise => {
                let reached = PROMISE.run(&boot(PROMISE.mebibytes))?;
                ensure!(reached == PROMISE.count, "refused at {reached}");
                Ok(Reached::All(reached))
            }
        }
    }

    fn name(self) -> String {
        match self {
            Self::Case(case) => case.to_string(),
            Self::Promise => format!("{} files in one transaction in 1 GiB", PROMISE.count),
        }
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (escrow, share) = (Fixtures::prepare()?.escrow, tempfile::tempdir()?);
    // A copy, which a build during the sweep cannot change.
    let program = share.path().join("pressure");
    std::fs::copy(crate::build::guest_program("pressure")?, &program)?;

    let jobs: Vec<_> = options.jobs().into_iter().map(|job| (job, OnceLock::new())).collect();
    let (next, started) = (AtomicUsize::new(0), Instant::now());
    let work = || {
        while let Some((job, result)) = jobs.get(next.fetch_add(1, Ordering::Relaxed)) {
            let started = Instant::now();
            let outcome = job.run(&escrow, &program);
            let text = outcome.as_ref().map_or_else(|error| format!("FAILED: {error:#}"), Reached::to_string);
            eprintln!("xtask: {} ({:.0?}): {text}", job.name(), started.elapsed());
            result.get_or_init(|| outcome.ok());
        }
    };
    std::thread::scope(|scope| (0..options.jobs.get()).for_each(|_| _ = scope.spawn(work)));

    let results: Vec<_> =
        jobs.into_iter().map(|(job, result)| (job, result.into_inner().flatten())).collect();
    print_table(options, &results);
    let failed = results.iter().filter(|(_, reached)| reached.is_none()).count();
    println!("{} cases in {:.0?}, of which {failed} failed", results.len(), started.elapsed());
    ensure!(failed == 0, "some cases failed");
    Ok(())
}

/// A result of `None` is a failure.
fn print_table(options: &Options, results: &[(Job, Option<Reached>)]) {
    let find = |wanted| results.iter().find(|(job, _)| *job == wanted).map(|(_, reached)| *reached);
    let text = |reached: Option<Reached>| reached.map_or("**failed**".into(), |reached| reached.to_string());
    let modes = Mode::value_variants();
    let heads: String = modes.iter().map(|mode| format!(" {mode} |")).collect();
    println!("| MiB | Shape |{heads}\n|---|---|{}", "---|".repeat(modes.len()));
    for &mebibytes in &options.memory {
        for &shape in options.shapes() {
            let cell = |&mode| find(Job::Case(Case { mebibytes, shape, mode })).map_or(String::new(), text);
            println!(
                "| {mebibytes} | {shape} | {} |",
                modes.iter().map(cell).collect::<Vec<_>>().join(" | ")
            );
        }
    }
    println!();
    if let Some(reached) = find(Job::Promise) {
        println!("{}: {}", Job::Promise.name(), reached.map_or("**failed**", |_| "committed"));
    }
    for (whose, mode) in [("root's", Mode::RootLimit), ("a user's", Mode::UserLimit)] {
        if let Some(Some(Reached::Limit(files))) = find(Job::Case(limit_of_files(mode))) {
            println!("The limit of {whose} transaction: {files} files for each GiB");
        }
    }
}
