//! `cargo xtask programs`: real programs, rolled back, committed and plain.
//!
//! Each of those ways has one boot for all the cases. Then e2fsprogs judges the disk, and Linux checks the results.

mod cases;

use std::path::Path;

use anyhow::Result;
pub use cases::{CASES, CONFIGURE_LIBLTDL, Case, PACKAGES};
use escrow_host::program::Checked;

use crate::fixtures::{Fixtures, USE_REPOSITORY, require_clean, require_no_trace};

/// The status with which a case that has worked asks to be rolled back.
const WORKED: u32 = 42;
const SECONDS_PER_CASE: usize = 600;

/// The cases of those `names`, or all.
pub fn select(names: &[String]) -> Result<Vec<&'static Case>> {
    crate::choose(CASES, |case| case.name, names)
}

pub fn run(fixtures: &Fixtures, cases: &[&Case]) -> Result<()> {
    let (image, share) = match cases.iter().all(|case| case.is_basic) {
        true => (fixtures.image.clone(), fixtures.packages.clone()),
        false => (fixtures.workbench()?, fixtures.repository()?),
    };
    let fixtures = &Fixtures { escrow: fixtures.escrow.clone(), image, packages: share };
    std::thread::scope(|scope| {
        let kept = [("committed", r#"tx bash -ec "$work""#), ("plain", r#"bash -ec "$work""#)]
            .map(|(way, step)| scope.spawn(move || keep(fixtures, cases, way, step)));
        let outcomes = [roll_back(fixtures, cases)].into_iter();
        outcomes.chain(kept.map(|thread| thread.join().expect("it does not panic"))).collect()
    })
}

fn roll_back(fixtures: &Fixtures, cases: &[&Case]) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let disk = &fixtures.fresh_disk(scratch.path().join("disk.img"))?;
    // The last part is also the control: the check must fail where the work is not done.
    let step = format!(
        r#"tx bash -ec "$work; (cd $dir; $check); exit {WORKED}"; test $? = {WORKED} && ! bash -ec "cd $dir; $check""#
    );
    each_case(fixtures, disk, cases, "rolled back", &step, None)?;
    require_no_trace(&fixtures.image, disk)?;
    println!("The roll-backs left every file, and the free blocks and inodes, as they were");
    Ok(())
}

fn keep(fixtures: &Fixtures, cases: &[&Case], way: &str, step: &str) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let disk = &fixtures.fresh_disk(scratch.path().join("disk.img"))?;
    each_case(fixtures, disk, cases, way, step, None)?;
    let (way, check) = (format!("{way}, checked on Linux"), r#"bash -ec "cd $dir; $check""#);
    each_case(fixtures, disk, cases, &way, check, Some(&fixtures.linux()?))
}

/// Runs `step` for each case, which it knows as `$dir`, `$work` and `$check`.
fn each_case(
    fixtures: &Fixtures,
    disk: &Path,
    cases: &[&Case],
    way: &str,
    step: &str,
    linux: Option<&Path>,
) -> Result<()> {
    let script = format!(
        r#"use_repository() {{ {USE_REPOSITORY}; }}; export -f use_repository; failures=0
        while (($#)); do
            dir=/srv/$1 check=$3 SECONDS=0
            work="mkdir $dir; cd $dir; $2"
            if ({step}) &>/run/log; then outcome=ok; else outcome=FAILED failures=1; tail -n 30 /run/log; fi
            echo "$1, {way}: $outcome in $SECONDS s"
            shift 3
        done
        exit $failures"#
    );
    let mut run = fixtures.escrow("run", disk);
    run.args(["--kernel-arg", "aslr=0", "--timeout", &(SECONDS_PER_CASE * cases.len()).to_string()]);
    run.args(linux.into_iter().flat_map(|linux| [Path::new("--linux"), linux]));
    run.args(["--", "bash", "-c", &script, "programs"]);
    for case in cases {
        run.args([case.name, case.work, case.check]);
    }
    run.run().and_then(|()| require_clean(disk))
}
