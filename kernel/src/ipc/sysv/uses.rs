//! Who last used an object, and when.
//!
//! That is a stream of which only the end is kept. So users do not conflict, and a transaction's use shows at its commit.

use alloc::sync::Arc;

use escrow_txn::queue::{Buffer, HasQueue, Queue};

use super::{Kind, Object, seconds_now};
use crate::process::{Caller, Pid};

#[derive(Clone, Copy)]
pub enum Direction {
    /// A send, an attach, or an operation on semaphores.
    In,
    Out,
}

#[derive(Clone, Copy, Default)]
pub struct Uses {
    /// By direction.
    pub seconds: [i64; 2],
    pub pids: [Pid; 2],
    /// In either direction, and zero if there has been none.
    pub last_pid: Pid,
}

impl Buffer for Uses {
    type Item = Self;

    fn is_empty(&self) -> bool {
        self.last_pid == 0
    }

    fn bytes(&self) -> usize {
        0
    }

    fn cost(_: &Self) -> usize {
        0
    }

    fn push_back(&mut self, later: Self) {
        for direction in (0..2).filter(|&direction| later.pids[direction] != 0) {
            (self.seconds[direction], self.pids[direction]) =
                (later.seconds[direction], later.pids[direction]);
            self.last_pid = later.last_pid;
        }
    }

    fn push_front(&mut self, earlier: Self) {
        let later = core::mem::replace(self, earlier);
        self.push_back(later);
    }

    fn append(&mut self, later: &mut Self) {
        self.push_back(core::mem::take(later));
    }
}

impl<K: Kind> HasQueue<Uses> for Object<K> {
    fn queue(&self) -> &Queue<Uses> {
        &self.uses
    }

    fn wake(&self) {}
}

impl<K: Kind> Object<K> {
    pub(super) fn note_use(self: &Arc<Self>, caller: &Caller, direction: Direction) {
        let mut new = Uses { last_pid: caller.process.pid, ..Uses::default() };
        (new.seconds[direction as usize], new.pids[direction as usize]) = (seconds_now(), new.last_pid);
        // The use itself has happened, so a transaction that has no memory left goes without the record.
        let _ = Queue::<Uses>::lock(self, caller.tx()).write(new);
    }

    /// With the ids that the caller knows.
    pub(super) fn uses(&self, caller: &Caller) -> Uses {
        let all = self.uses.view(caller.tx()).fold(Uses::default(), |mut all, part| {
            all.push_back(*part);
            all
        });
        Uses {
            pids: all.pids.map(|pid| caller.pid_to_user(pid)),
            last_pid: caller.pid_to_user(all.last_pid),
            ..all
        }
    }
}
