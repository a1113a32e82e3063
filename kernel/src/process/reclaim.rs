//! What processes offer when memory is short: garbage in their table, and victims for the OOM killer.

use alloc::sync::Arc;

use super::signal::Signal;
use super::{ExitStatus, Pid, Process, pid_map, table};
use crate::mm::AddressSpace;
use crate::mm::oom_kill::{self, Candidate};
use crate::mm::reclaim::{self, Cost, Shrinker};

pub fn register() {
    reclaim::register_shrinker(&IdleReplicas);
    oom_kill::register(|| table::processes().into_iter().map(|process| process as _).collect());
}

struct IdleReplicas;

impl Shrinker for IdleReplicas {
    fn cost(&self) -> Cost {
        Cost::Free
    }

    fn shrink(&self) {
        pid_map::catch_up_everywhere();
    }
}

impl Candidate for Process {
    fn pid(&self) -> Pid {
        self.pid
    }

    fn address_space(&self) -> Option<Arc<AddressSpace>> {
        self.space()
    }

    fn adjustment(&self) -> i16 {
        self.attributes.peek(None, |own| own.oom_score_adj)
    }

    fn is_exiting(&self) -> bool {
        self.exit_status().is_some()
    }

    fn kill(self: Arc<Self>) {
        self.terminate(ExitStatus::killed(Signal::KILL));
    }
}
