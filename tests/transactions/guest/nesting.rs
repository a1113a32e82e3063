//! Nesting is flat.

use escrow_guest_tests::{Outsider, Test, fork, tests};
use libtx::raw;

use crate::support::*;

pub const TESTS: &[Test] = tests![
    an_inner_pair_only_counts_depth,
    an_outer_abort_undoes_an_inner_commit,
    an_inner_abort_restarts_the_outermost,
    a_childs_pair_nests_in_its_parents_transaction,
];

fn an_inner_pair_only_counts_depth() {
    let outsider = Outsider::start();
    committed(PLAIN, || {
        let inner = committed(PLAIN, || {
            write("inner", "");
            status()
        });
        assert_eq!((inner.id, inner.depth, status().depth), (status().id, 2, 1));
        assert!(!outsider.ask(|| exists("inner")));
    });
    assert!(outsider.ask(|| exists("inner")));
}

fn an_outer_abort_undoes_an_inner_commit() {
    aborted(PLAIN, || committed(PLAIN, || write("inner", "")));
    assert!(!exists("inner"));
}

fn an_inner_abort_restarts_the_outermost() {
    if xbegin(PLAIN).unwrap() == 0 {
        write("outer", "");
        xbegin(PLAIN).unwrap();
        raw::xabort(false).unwrap();
    }
    assert_eq!((status().depth, status().attempt, exists("outer")), (1, 1, false));
    raw::xend().unwrap();
}

fn a_childs_pair_nests_in_its_parents_transaction() {
    aborted(PLAIN, || {
        let child = fork(|| {
            assert_eq!(committed(PLAIN, status).depth, 2);
            write("after the pair", "");
        });
        child.succeeds();
    });
    assert!(!exists("after the pair"));
}
