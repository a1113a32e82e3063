//! Under contention everyone makes progress, and little work is lost. All is judged by counts.

use std::time::Duration;

use escrow_guest_tests::contention::{AmongReaders, WatchedLog, retries_for_each_commit};
use escrow_guest_tests::{Test, tests};

pub const TESTS: &[Test] = tests![
    overlapping_readers_do_not_starve_a_writer,
    a_hot_file_costs_few_retries_at_any_number_of_contenders,
    a_users_transaction_that_keeps_holding_up_root_backs_off,
];

fn overlapping_readers_do_not_starve_a_writer() {
    let starves = |case: &AmongReaders| case.wait_of_writer(Duration::from_millis(100)).is_none();
    let starved: Vec<_> = AmongReaders::ALL.into_iter().filter(starves).map(|case| case.name).collect();
    assert!(starved.is_empty(), "{} readers overtook the writer: {starved:?}", AmongReaders::OVERTAKERS);
}

fn a_hot_file_costs_few_retries_at_any_number_of_contenders() {
    let retries = [4, 50, 200].map(|contenders| (contenders, retries_for_each_commit(contenders)));
    assert!(retries.iter().all(|&(_, retries)| retries < 3.0), "contenders and retries: {retries:?}");
}

/// Without a back-off it is in the way of every line.
fn a_users_transaction_that_keeps_holding_up_root_backs_off() {
    const LINES: u32 = 150;
    let log = WatchedLog::start();
    for line in 1..=LINES {
        log.append();
        assert!(log.attempts() <= LINES / 10, "{} attempts were in the way of {line} lines", log.attempts());
    }
    // It is only put off: once root is quiet, it commits.
    log.finish();
}
