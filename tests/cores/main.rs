//! Machines with many CPUs and several NUMA nodes, and the big kernel lock.

mod address_spaces;
mod lines;

use escrow_tests::{Disk, INSTALL_SSH, Run};

const INCREMENT_IN_PARALLEL: &str = "echo 0 >/srv/n
    for shell in 1 2 3; do
        for round in 1 2 3; do tx --retries 100 sh -c 'read n </srv/n; echo $((n + 1)) >/srv/n'; done &
    done
    wait; cat /srv/n";

fn on_nodes(run: Run, cpus: u32, nodes: u32) -> Run {
    run.option("--cpus", cpus.to_string()).option("--numa", nodes.to_string())
}

#[test]
fn an_install_commits_on_sixteen_cpus_in_four_nodes() {
    let disk = Disk::debian();
    let run = on_nodes(disk.run(), 16, 4).time_limit(600);
    assert_eq!(
        run.shell(&format!("tx {INSTALL_SSH} >/dev/null && nproc && wc -l </proc/nodes")).succeeds(),
        "16\n4\n"
    );
    assert!(disk.state().tree.get("/usr/bin/ssh").is_some());
}

#[test]
fn no_update_is_lost_across_nodes_or_under_the_big_lock() {
    for run in [on_nodes(Run::snapshot(), 4, 2), Run::snapshot().option("--kernel-arg", "locking=big")] {
        assert_eq!(run.time_limit(600).shell(INCREMENT_IN_PARALLEL).succeeds(), "9\n");
    }
}

#[test]
fn memory_comes_from_the_node_that_asks_until_that_has_none() {
    let script = "free() { sed 's/.*free=//; s/ .*//' /proc/nodes | xargs; }
        fill() { taskset -c $1 dd if=/dev/zero of=$2 bs=1M count=$3 status=none; free; }
        free; fill 1 /run/a 32; fill 0 /dev/shm/b 32; fill 1 /dev/shm/c 90; fill 1 /run/d 30";
    let output = on_nodes(Run::snapshot(), 2, 2).option("--memory", "256M").shell(script).succeeds();
    let mebibytes: Vec<i64> =
        output.split_whitespace().map(|kibibytes| kibibytes.parse::<i64>().unwrap() >> 10).collect();
    let taken = |step: usize| {
        <(i64, i64)>::from([0, 1].map(|node| mebibytes[2 * step + node] - mebibytes[2 * step + 2 + node]))
    };
    assert!(matches!((taken(0), taken(1), taken(3)), ((..8, 30..), (30.., ..8), (16.., _))), "{output}");
}

#[test]
fn more_nodes_than_cpus_are_refused() {
    on_nodes(Run::snapshot(), 2, 3).command(["true"]).complains(125, "--numa");
}
