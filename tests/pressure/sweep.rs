//! The short run of `cargo xtask pressure`, and transactions that fill a guest of 128 MiB.

use std::path::Path;

use escrow_tests::{Run, guest_program};
use xtask::pressure::{Case, Mode, Shape, Work};

const SMALLEST: u64 = 64;
/// Only a hang reaches it, however busy the host is.
const TIME_LIMIT_SECONDS: u32 = 600;

fn boot(mebibytes: u64, disk: &Path, arguments: &[String]) -> String {
    let run =
        Run::new("run", disk).option("--memory", format!("{mebibytes}M")).time_limit(TIME_LIMIT_SECONDS);
    let words = ["/run/programs/pressure"].into_iter().chain(arguments.iter().map(String::as_str));
    run.program(&guest_program("pressure")).command(words).succeeds()
}

/// The plain cases are the longest, so only some shapes have one here.
macro_rules! sweep {
    ($($name:ident: $shape:ident, $mode:ident;)*) => {$(
        #[test]
        fn $name() {
            let case = Case { mebibytes: SMALLEST, shape: Shape::$shape, mode: Mode::$mode };
            case.run(&|disk, arguments| Ok(boot(SMALLEST, disk, arguments))).unwrap();
        }
    )*};
}

sweep! {
    empty_files_commit_at_a_users_limit: EmptyFiles, UserLimit;
    small_files_commit_at_a_users_limit: SmallFiles, UserLimit;
    attributes_commit_at_roots_limit: Attributes, RootLimit;
    deep_trees_commit_at_roots_limit: DeepTrees, RootLimit;
    long_names_commit_at_roots_limit: LongNames, RootLimit;
    hard_links_commit_at_a_users_limit: HardLinks, UserLimit;
    renames_commit_at_a_users_limit: Renames, UserLimit;
    deletes_commit_at_a_users_limit: Deletes, UserLimit;
    sparse_writes_beyond_memory_commit: SparseWrites, RootLimit;
    stores_to_a_mapping_beyond_memory_commit: Mappings, UserLimit;
    plain_attributes_may_exceed_memory: Attributes, UserPlain;
    plain_deep_trees_may_exceed_memory: DeepTrees, UserPlain;
    plain_sparse_writes_may_exceed_memory: SparseWrites, UserPlain;
    a_plain_mapping_may_exceed_memory: Mappings, RootPlain;
}

/// Returns how much of the work was done and stored.
fn in_128_mebibytes(shape: Shape, count: u64, options: &'static str) -> u64 {
    let work = Work { mebibytes: 128, shape, count, options };
    work.run(&|disk, arguments| Ok(boot(work.mebibytes, disk, arguments))).unwrap()
}

#[test]
fn a_transaction_stores_every_file_that_it_was_allowed_to_make() {
    let files = in_128_mebibytes(Shape::EmptyFiles, 60_000, "transaction");
    assert!(files > 40_000, "refused at {files}");
}

#[test]
fn it_does_so_even_while_the_program_holds_most_of_memory() {
    let files = in_128_mebibytes(Shape::EmptyFiles, 60_000, "transaction hold=80");
    assert!(files > 1000, "refused at {files}");
}

#[test]
fn a_user_makes_lists_and_removes_more_files_than_fit_in_memory() {
    assert_eq!(in_128_mebibytes(Shape::EmptyFiles, 100_000, "user remove"), 100_000);
}

#[test]
fn a_commit_of_more_data_than_memory_is_no_disk_failure() {
    assert_eq!(in_128_mebibytes(Shape::SmallFiles, 28_000, "transaction bytes=8000"), 28_000);
}
