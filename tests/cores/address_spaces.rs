//! Runs the tests in `guest/` with each way of replicating page tables.

use escrow_tests::{Run, guest_program};

const CHECKS: [&str; 2] = ["tlb_shootdown::", "random::"];

/// Gives the CPUs that unmapping on CPU 0 interrupts: in a process with one thread, of memory that only
/// CPU 0 used, and of memory that CPU 2 used too. CPUs 0 and 1 are one node. `groups` must pass as well.
fn interrupted(run: Run, groups: &[&str]) -> [String; 3] {
    let command = ["/run/programs/cores", "interrupts::"].iter().chain(groups);
    let report = super::on_nodes(run, 4, 2).program(&guest_program("cores")).command(command).succeeds();
    let marks = |name| report.lines().find_map(|line| line.strip_prefix(name)).expect(name).to_owned();
    ["| alone ", "| private ", "| lent "].map(marks)
}

fn with(page_tables: &str) -> Run {
    Run::snapshot().option("--kernel-arg", format!("pagetables={page_tables}"))
}

#[test]
fn by_default_memory_that_one_core_used_is_unmapped_with_no_interrupt() {
    assert_eq!(interrupted(Run::snapshot(), &["limits::"]), ["----", "----", "--x-"]);
}

#[test]
fn with_a_table_for_each_core_only_those_that_used_a_page_are_interrupted() {
    assert_eq!(interrupted(with("core"), &CHECKS), ["----", "----", "--x-"]);
}

#[test]
fn with_a_table_for_each_node_whole_nodes_are_interrupted() {
    assert_eq!(interrupted(with("node"), &CHECKS), ["----", "-x--", "-xxx"]);
}

#[test]
fn control_with_one_table_every_running_thread_is_interrupted() {
    assert_eq!(interrupted(with("shared"), &CHECKS), ["----", "-xxx", "-xxx"]);
}
