//! Replicas of a list of the operations applied.

use std::sync::Arc;

use crate::platform::NODES;
use crate::replication::{Replicated, Sequential};
use crate::{outcomes, together};

#[derive(Default)]
struct History(Vec<u8>);

impl Sequential for History {
    type Operation = u8;

    fn apply(&mut self, operation: &u8) {
        self.0.push(*operation);
    }
}

fn history(replicated: &Replicated<History>, node: usize, log: usize) -> Vec<u8> {
    replicated.read_on(node, log, |history| history.0.clone())
}

/// On one node, a writer that finds a combiner leaves its operation to that.
#[test]
fn replicas_apply_racing_writes_in_one_order() {
    for nodes in [1, 2] {
        NODES.set(nodes);
        let orders = outcomes(move || {
            let shared = Arc::new(Replicated::default());
            together(&shared, |shared| shared.write(0, 1), |shared| shared.write(0, 2));
            assert_eq!(history(&shared, 0, 0), history(&shared, nodes - 1, 0));
            history(&shared, 0, 0)
        });
        assert_eq!(orders, [[1, 2], [2, 1]]);
    }
}

#[test]
fn a_node_that_lags_or_reads_does_not_stall_a_full_log() {
    let seen = outcomes(|| {
        let shared = Arc::new(Replicated::default());
        (0..4).for_each(|operation| shared.write(0, operation));
        together(&shared, |shared| shared.write(0, 4), |shared| history(shared, 1, 0)).1
    });
    assert_eq!(seen, [vec![0, 1, 2, 3], vec![0, 1, 2, 3, 4]]);
}

/// How many parts a reader on another node finds in the first log, and then in the second.
fn parts_seen(is_one_operation: bool) -> Vec<[usize; 2]> {
    outcomes(move || {
        let write = |shared: &Replicated<History>| match is_one_operation {
            true => shared.write_across([(0, 1), (1, 1)]),
            false => (0..2).for_each(|log| shared.write(log, 1)),
        };
        together(&Arc::new(Replicated::with_logs(2)), write, |shared| {
            [0, 1].map(|log| history(shared, 1, log).len())
        })
        .1
    })
}

#[test]
fn no_replica_shows_half_of_an_operation_that_spans_logs() {
    assert_eq!(parts_seen(true), [[0, 0], [0, 1], [1, 1]]);
    assert!(parts_seen(false).contains(&[1, 0]), "the control");
}

#[test]
fn operations_that_span_logs_have_one_order_in_all() {
    let orders = outcomes(|| {
        let shared = Arc::new(Replicated::with_logs(2));
        let write =
            |shared: &Replicated<History>, operation| shared.write_across([(0, operation), (1, operation)]);
        together(&shared, |shared| write(shared, 1), move |shared| write(shared, 2));
        [history(&shared, 0, 0), history(&shared, 1, 1)]
    });
    assert_eq!(orders, [[[1, 2], [1, 2]], [[2, 1], [2, 1]]]);
}
