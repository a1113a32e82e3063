//! One case of `cargo xtask pressure`: does one shape of work in `/work`, and checks what it left.
//!
//! ```text
//! pressure SHAPE COUNT [user] [transaction] [remove] [hold=MEBIBYTES] [bytes=SIZE]
//! ```
//!
//! In a transaction the work may end early, with `ENOMEM`. Any other failure is a panic. It prints the count
//! that it reached, and then how many files, folders and further hard links the host must find on the disk.

mod data;
mod listing;
mod names;

use std::fs::{self, File};
use std::io::{self, Write};

use escrow_guest_tests::{refuse_outside_a_guest, sys};
use libc::{ENOMEM, SYS_setresgid, SYS_setresuid, SYS_sync};
use libtx::{Flags, raw};

const WORK: &str = "/work";
const NOBODY: u32 = 65534;
/// The work goes on knocking at the limit, since a refused call must leave nothing behind either.
const REFUSALS: usize = 100;

/// Work in numbered steps. Each changes the tree by one call, so their number says what the tree must hold.
trait Shape {
    /// The steps that make one of what is counted.
    fn steps_for_each(&self) -> usize {
        1
    }

    /// Makes what `count` of the work needs, outside any transaction.
    fn prepare(&mut self, _count: usize) {}

    /// A step that failed is tried again.
    fn step(&mut self, step: usize) -> io::Result<()>;

    /// Closes and unmaps, so that nothing keeps the work in memory.
    fn release(&mut self) {}

    /// Asserts that the current folder holds exactly what the first `steps` made.
    fn check(&self, steps: usize) -> FileCounts;
}

#[derive(Default)]
struct FileCounts {
    files: usize,
    folders: usize,
    /// A file's names beyond its first.
    links: usize,
}

fn shape(name: &str, bytes: Option<usize>) -> Box<dyn Shape> {
    match name {
        "empty-files" => Box::new(names::EmptyFiles { name_len: 0 }),
        "long-names" => Box::new(names::EmptyFiles { name_len: 255 }),
        "deep-trees" => Box::<names::DeepTrees>::default(),
        "hard-links" => Box::new(names::HardLinks),
        "renames" => Box::<names::Renames>::default(),
        "deletes" => Box::<names::Deletes>::default(),
        "small-files" => Box::new(data::FilledFiles::new(data::Filling::Data, bytes.unwrap_or(300))),
        "attributes" => Box::new(data::FilledFiles::new(data::Filling::Attribute, bytes.unwrap_or(3000))),
        "sparse-writes" => Box::<data::SparseWrites>::default(),
        "mappings" => Box::<data::Mapping>::default(),
        _ => panic!("there is no shape `{name}`"),
    }
}

fn main() {
    refuse_outside_a_guest();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, count, options @ ..] = &arguments[..] else { panic!("a shape and a count are needed") };
    let number = |text: &str| text.parse::<usize>().expect("a number");
    let has = |flag: &str| options.iter().any(|option| option == flag);
    let value = |key: &str| options.iter().find_map(|option| option.strip_prefix(key)).map(number);
    let (mut shape, count) = (shape(name, value("bytes=")), number(count));
    let user = if has("user") { NOBODY } else { 0 };

    fs::create_dir_all(format!("{WORK}/tree")).unwrap();
    for folder in [WORK.into(), format!("{WORK}/tree")] {
        std::os::unix::fs::chown(&folder, Some(user), Some(user)).unwrap();
        std::env::set_current_dir(folder).unwrap();
    }
    let held = std::hint::black_box(vec![1u8; value("hold=").unwrap_or(0) << 20]);
    let steps = as_user(user, || {
        shape.prepare(count);
        work(&mut *shape, count, has("transaction"))
    });
    assert!(held.iter().step_by(4096).all(|&byte| byte == 1), "the program's memory has changed");
    drop(held);

    shape.release();
    sys!(SYS_sync);
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
    let mut file_counts = as_user(user, || shape.check(steps));
    std::env::set_current_dir(WORK).unwrap();
    // `WORK`, and the tree's top.
    file_counts.folders += 2;
    if has("remove") {
        as_user(user, || fs::remove_dir_all("tree").unwrap());
        file_counts = FileCounts { folders: 1, ..FileCounts::default() };
    }

    let mut last = File::create_new("last").expect("the disk is still writable");
    last.write_all(b"stored").and_then(|()| last.sync_all()).expect("the disk is still writable");
    println!(
        "{} {} {} {}",
        steps / shape.steps_for_each(),
        file_counts.files + 1,
        file_counts.folders,
        file_counts.links
    );
}

/// Returns how many steps succeeded.
fn work(shape: &mut dyn Shape, count: usize, in_transaction: bool) -> usize {
    if in_transaction {
        raw::xbegin(Flags::LIVE_STDIO | Flags::NO_AUTO_RETRY).expect("xbegin");
    }
    let (mut steps, mut refusals) = (0, 0);
    while steps < count * shape.steps_for_each() && refusals < REFUSALS {
        match shape.step(steps) {
            Ok(()) => steps += 1,
            Err(error) if in_transaction && error.raw_os_error() == Some(ENOMEM) => refusals += 1,
            Err(error) => panic!("step {steps}: {error}"),
        }
    }
    if in_transaction {
        raw::xend().unwrap_or_else(|error| panic!("xend after {steps} steps: {error}"));
    }
    steps
}

/// Root stays the saved user, so that it can come back.
fn as_user<T>(user: u32, body: impl FnOnce() -> T) -> T {
    sys!(SYS_setresgid, user, user, 0);
    sys!(SYS_setresuid, user, user, 0);
    let value = body();
    sys!(SYS_setresuid, 0, 0, 0);
    sys!(SYS_setresgid, 0, 0, 0);
    value
}
