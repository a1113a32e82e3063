//! Machines with many CPUs and several NUMA nodes, and the big kernel lock.

mod address_spaces;
mod cachelines;

use escrow_tests::{Disk, INSTALL_SSH, Run, guest_program};

const INCREMENT_IN_PARALLEL: &str = "echo 0 >/srv/n
    for shell in 1 2 3; do
        for round in 1 2 3; do tx --retries 100 sh -c 'read n </srv/n; echo $((n + 1)) >/srv/n'; done &
    done
    wait; cat /srv/n";

/// It takes a seed, and fails one time in three.
const CHANGE_NAMES_AT_RANDOM: &str = r#"srand shift;
    sub path() { join "/", "/srv", map { int rand 4 } 0 .. rand 3 }
    @calls = (sub { mkdir path }, sub { rmdir path }, sub { unlink path }, sub { open F, ">", path },
        sub { rename path, path }, sub { link path, path });
    $calls[rand @calls]->() for 1 .. 300;
    exit(rand(3) < 1)"#;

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

/// `cargo xtask test -- OPTIONS` runs the whole suite on such a machine.
fn passes_the_short_set(run: Run) {
    let groups = "aborts:: conflicts:: processes:: mappings:: threads::";
    let script = format!("/run/programs/transactions {groups} >&2 || exit; {INCREMENT_IN_PARALLEL}");
    assert_eq!(run.program(&guest_program("transactions")).time_limit(600).shell(&script).succeeds(), "9\n");
}

#[test]
fn transactions_hold_on_four_cpus_in_two_nodes() {
    passes_the_short_set(on_nodes(Run::snapshot(), 4, 2));
}

#[test]
fn transactions_hold_under_the_big_lock() {
    passes_the_short_set(Run::snapshot().option("--kernel-arg", "locking=big"));
}

#[test]
fn all_replicas_are_equal_after_random_calls_and_transactions() {
    let seed = std::env::var("ESCROW_SEED").unwrap_or(fastrand::u32(..).to_string());
    println!("ESCROW_SEED={seed}");
    let show = "cut -d' ' -f4- /proc/replicas";
    let script = format!(
        "{show}
        for cpu in 0 1 2 3; do
            for how in '' tx tx tx; do
                taskset -c $cpu $how perl -e '{CHANGE_NAMES_AT_RANDOM}' $(({seed} + 10 * cpu + ++round))
            done &
        done
        wait; {show}"
    );
    let output = on_nodes(Run::snapshot(), 4, 2).option("--kernel-arg", "aslr=0").shell(&script).succeeds();
    let [before, _, first, second] = output.lines().collect::<Vec<_>>()[..] else { panic!("{output}") };
    assert_eq!(first, second);
    assert_ne!(before, first, "the report does not follow the tables");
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
fn busy_cpus_are_shared_by_niceness() {
    let run = Run::snapshot().option("--cpus", "2").program(&guest_program("cores"));
    run.command(["/run/programs/cores", "cpu_shares::"]).succeeds();
}

#[test]
fn more_nodes_than_cpus_are_refused() {
    on_nodes(Run::snapshot(), 2, 3).command(["true"]).complains(125, "--numa");
}
