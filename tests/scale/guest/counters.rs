//! Workloads whose figures are known, as a check on the measurement. They make no calls.

use std::sync::atomic::AtomicU64;

use crate::markers::COUNTER;
use crate::workers::Worker;

pub fn shared(worker: &Worker) {
    worker.repeat(|| increment(&worker.board.counters[0][0].0));
}

pub fn own(worker: &Worker) {
    worker.repeat(|| increment(&worker.board.counters[worker.index][0].0));
}

fn increment(counter: &AtomicU64) {
    let base = counter.as_ptr().wrapping_byte_sub(COUNTER as usize);
    // SAFETY: this is an atomic increment of `counter`.
    unsafe {
        std::arch::asm!("lock inc qword ptr [rax + {}]", const COUNTER, in("rax") base, options(nostack))
    }
}
