//! What open transactions offer when memory is short: their pages can wait on the disk for the commit.

use escrow_sync::cond_resched;

use super::open_transactions;
use crate::mm::reclaim::{self, Cost, Shrinker};
use crate::process::Pid;
use crate::system;

pub fn register() {
    reclaim::register_shrinker(&Staging);
}

struct Staging;

impl Shrinker for Staging {
    fn cost(&self) -> Cost {
        Cost::Io
    }

    fn shrink(&self) {
        for transaction in open_transactions() {
            // After a disk error the pages stay in memory, and the commit reports it.
            let _ = system::vfs().stage(&transaction.vfs_tx);
            cond_resched();
        }
    }

    fn pinned_pages(&self, report: &mut dyn FnMut(Pid, usize)) {
        for transaction in open_transactions() {
            report(transaction.owner_pid(), transaction.pinned_pages());
        }
    }
}
