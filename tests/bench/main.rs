//! The tools that measure: the profiler, and the program of `cargo xtask bench`. Nothing here is timed.

use std::fs;

use escrow_tests::{Run, guest_program};

const RANDOM_BYTES: &str = "perl -e '$bytes = 0 x 1e6; syscall 318, $bytes, 1e6, 0 for 1..40'";
const ARITHMETIC: &str = "perl -e '$sum += $_ for 1..3e6'";

fn samples_in(function: &str, stacks: &str) -> u64 {
    let stacks = stacks.lines().filter(|stack| stack.contains(function));
    stacks.map(|stack| stack.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap()).sum()
}

#[test]
fn a_profile_names_the_function_that_did_the_work() {
    let dir = tempfile::tempdir().unwrap();
    let profile = |name, script| {
        let file = dir.path().join(name);
        let output = Run::snapshot().flag("--verbose").option("--profile", &file).shell(script);
        assert!(output.succeeds().is_empty() && !output.stderr.contains("PROFILE"), "{output}");
        fs::read_to_string(file).unwrap()
    };
    let [in_kernel, in_program] = [RANDOM_BYTES, ARITHMETIC].map(|script| {
        let stacks = profile("stacks", script);
        ["getrandom", "[program]"].map(|function| samples_in(function, &stacks))
    });
    assert!(
        in_kernel[0] > 10 * in_program[0] && in_program[1] > in_program[0],
        "{in_kernel:?} {in_program:?}"
    );
    let graph = profile("graph.svg", RANDOM_BYTES);
    assert!(graph.contains("<svg") && graph.contains("getrandom"));
}

#[test]
fn a_profile_that_cannot_be_written_is_refused_before_the_boot() {
    let output = Run::snapshot().option("--profile", "/nowhere/graph.svg").command(["echo", "booted"]);
    output.complains(125, "cannot write /nowhere/graph.svg");
    assert!(output.stdout.is_empty());
}

/// Each checks its own results.
#[test]
fn every_workload_runs() {
    let script = "set -e; PATH=$PATH:/run/programs; fresh() { cd $(mktemp -d -p /srv); }
        for mode in plain beside batch each; do fresh; bench calls $mode 2 | wc -l; done
        for guard in locks transactions; do fresh; bench records $guard 3 | wc -l; done
        fresh; bench growth 50 | wc -l
        for how in transaction plain; do fresh; bench stall $how 50 | wc -l; done
        bench fsync /var/tmp 1 | wc -l; bench hogs 50 | wc -l
        for phase in create read delete; do bench time $phase tx bench small $phase 150; done | wc -l
        for phase in write read scatter gather; do bench time $phase tx bench large $phase 1; done | wc -l";
    let lines = Run::snapshot().program(&guest_program("bench")).shell(script).succeeds();
    assert_eq!(lines.split_whitespace().collect::<Vec<_>>().join(" "), "17 17 17 12 1 1 4 5 5 2 2 3 4");
}
