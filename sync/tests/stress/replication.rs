//! Replicas that record what they apply, so that each log's order can be replayed and checked.

use escrow_sync::{Replicated, Sequential};

use crate::{THREADS, in_parallel, stumble};

const LOGS: usize = 3;

/// A thread, and the number of its write.
type Write = (usize, u32);

#[derive(Default)]
struct History(Vec<Write>);

impl Sequential for History {
    type Operation = Write;

    fn apply(&mut self, write: &Write) {
        self.0.push(*write);
    }
}

#[test]
fn all_replicas_hold_one_order_that_agrees_with_every_thread() {
    let replicated = Replicated::<History>::with_logs(LOGS);
    let written = in_parallel(|thread, rng| {
        let mut written = [const { Vec::new() }; LOGS];
        for number in 0..3000 {
            let set = if rng.u8(..4) == 0 { rng.usize(1..1 << LOGS) } else { 1 << rng.usize(..LOGS) };
            let logs = || (0..LOGS).filter(move |log| set & 1 << log != 0);
            replicated.write_across(logs().map(|log| (log, (thread, number))));
            logs().for_each(|log| written[log].push((thread, number)));
            stumble(rng);
            // A write that has returned is on every node.
            let (node, log) = (rng.usize(..replicated.nodes()), rng.usize(..LOGS));
            let own = |history: &History| history.0.iter().rfind(|write| write.0 == thread).copied();
            if rng.u8(..8) == 0 {
                assert_eq!(replicated.read_on(node, log, own), written[log].last().copied());
            }
        }
        written
    });
    let history = |node, log| replicated.read_on(node, log, |history| history.0.clone());
    for log in 0..LOGS {
        assert!(history(0, log) == history(1, log));
        for (thread, written) in written.iter().enumerate().take(THREADS) {
            assert!(history(0, log).iter().filter(|write| write.0 == thread).eq(&written[log]));
        }
        let shared_with = |log, other: usize| {
            let mut writes = history(0, log);
            writes.retain(|write| written[write.0][other].binary_search(write).is_ok());
            writes
        };
        assert!(shared_with(log, (log + 1) % LOGS) == shared_with((log + 1) % LOGS, log));
    }
}

#[test]
fn a_node_that_never_runs_stalls_nobody_and_misses_nothing() {
    escrow_sync::set_cpu(0);
    let replicated = Replicated::<History>::default();
    (0..10_000).for_each(|number| replicated.write(0, (0, number)));
    assert!(replicated.read_on(1, 0, |history| history.0.iter().map(|write| write.1).eq(0..10_000)));
}
