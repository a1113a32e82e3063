//! The workloads of `cargo xtask bench scale`, with one worker pinned to each CPU.
//!
//! ```text
//! scale list                                 the names, each with whether its operations commute
//! scale marked OPERATIONS TURN WORKLOAD...   one window for the plugin each; TURN operations to a turn
//! scale timed MILLISECONDS WORKLOAD...       operations a second, with one worker and with all
//! ```
//!
//! A workload is `NAME`, or `NAME@FOLDER` to have its files on another mount.

mod counters;
mod files;
#[path = "../../../tools/cachelines/src/markers.rs"]
mod markers;
mod memory;
mod workers;

use std::path::Path;
use std::time::Duration;
use std::{env, fs, process, thread};

use escrow_guest_tests::{refuse_outside_a_guest, sys};
use workers::{Measure, Worker};

const DEFAULT_FOLDER: &str = "/srv";
const PMEM_FOLDER: &str = "/pmem";

struct Workload {
    name: &'static str,
    /// Whether the order of the workers' operations makes no difference, so that they could scale.
    commutes: bool,
    /// The workers are threads of one process, and not processes.
    has_threads: bool,
    needs_transactions: bool,
    folder: &'static str,
    /// Runs first, in an empty working directory, given the number of workers.
    prepare: fn(usize),
    /// Sets one worker up, and passes its operation to [`Worker::repeat`].
    work: fn(&Worker),
}

impl Workload {
    const fn new(name: &'static str, work: fn(&Worker)) -> Self {
        Self {
            name,
            commutes: true,
            has_threads: false,
            needs_transactions: false,
            folder: DEFAULT_FOLDER,
            prepare: |_| {},
            work,
        }
    }

    const fn on_files(name: &'static str, work: fn(&Worker)) -> Self {
        Self { prepare: files::prepare, ..Self::new(name, work) }
    }

    /// `cargo xtask bench scale` knows them by their names, which start with `pmem-`.
    const fn on_pmem(name: &'static str, work: fn(&Worker)) -> Self {
        Self { folder: PMEM_FOLDER, ..Self::on_files(name, work) }
    }

    const fn in_threads(name: &'static str, work: fn(&Worker)) -> Self {
        Self { has_threads: true, ..Self::new(name, work) }
    }
}

const WORKLOADS: &[Workload] = &[
    Workload { commutes: false, ..Workload::new("counter-shared", counters::shared) },
    Workload::new("counter-own", counters::own),
    Workload::on_files("stat", files::stat),
    Workload::on_files("open", files::open),
    Workload::on_files("pread", files::pread),
    Workload::on_files("read", files::read),
    Workload::on_files("overwrite", files::overwrite),
    Workload::on_files("create-apart", files::create_apart),
    Workload::on_files("create-together", files::create_together),
    Workload::in_threads("map-local", memory::local),
    Workload::in_threads("map-anywhere", memory::anywhere),
    Workload { commutes: false, ..Workload::in_threads("map-pipeline", memory::pipeline) },
    Workload { commutes: false, ..Workload::in_threads("map-global", memory::global) },
    Workload { needs_transactions: true, ..Workload::on_files("transaction", files::transaction) },
    Workload::on_pmem("pmem-write", files::overwrite_durably),
    Workload::on_pmem("pmem-read", files::read_apart),
    Workload::on_pmem("pmem-mix", files::mix),
    Workload {
        commutes: false,
        needs_transactions: true,
        ..Workload::on_pmem("pmem-transaction", files::durable_transaction)
    },
];

fn main() {
    // A worker that fails must not leave its fellow threads spinning.
    std::panic::set_hook(Box::new(|panic| fail(&panic.to_string())));
    let arguments: Vec<String> = env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u64>().expect("a number");
    let cpus = thread::available_parallelism().unwrap().get();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["list"] => WORKLOADS.iter().for_each(|workload| println!("{} {}", workload.name, workload.commutes)),
        ["marked", operations, turn, ref workloads @ ..] => {
            let measure = Measure::Marked { operations: number(operations), turn: number(turn) };
            workloads.iter().for_each(|workload| _ = run(workload, cpus, measure));
        }
        ["timed", milliseconds, ref workloads @ ..] => {
            let measure = Measure::Timed(Duration::from_millis(number(milliseconds)));
            for workload in workloads {
                if let [Some(one), Some(all)] = [1, cpus].map(|workers| run(workload, workers, measure)) {
                    println!("{workload} {one} {all}");
                }
            }
        }
        _ => fail("expected list, marked OPERATIONS TURN WORKLOAD..., or timed MILLISECONDS WORKLOAD..."),
    }
}

/// Returns the operations a second, or `None` if this kernel cannot run the workload.
fn run(name_and_folder: &str, workers: usize, measure: Measure) -> Option<f64> {
    refuse_outside_a_guest();
    let (name, parent) =
        name_and_folder.split_once('@').map_or((name_and_folder, None), |(name, at)| (name, Some(at)));
    let workload = WORKLOADS.iter().find(|workload| workload.name == name);
    let workload = workload.unwrap_or_else(|| fail(&format!("there is no workload {name}")));
    let parent = parent.unwrap_or(workload.folder);
    if (workload.needs_transactions || parent == PMEM_FOLDER) && libtx::raw::status().is_err() {
        return None;
    }
    let folder = Path::new(parent).join("scale");
    fs::create_dir(&folder).unwrap_or_else(|error| fail(&format!("{}: {error}", folder.display())));
    env::set_current_dir(&folder).unwrap();
    (workload.prepare)(workers);
    sys!(libc::SYS_sync);
    let speed = workers::run(workload, workers, measure);
    env::set_current_dir("/").unwrap();
    fs::remove_dir_all(folder).unwrap();
    Some(speed)
}

fn fail(message: &str) -> ! {
    eprintln!("scale: {message}");
    process::exit(1)
}
