//! Who the adjustments of `SEM_UNDO` belong to.
//!
//! They are kept, and versioned, with the semaphores, and take effect for whoever next looks once their owner is gone.
//! So an exit writes nothing, and never waits for a transaction.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};

use escrow_sync::{SpinLock, WaitQueue};

/// Threads that were made with `CLONE_SYSVSEM` share one. It has the queues of the sets that it has used, by address.
#[derive(Default)]
pub struct SemUndo(SpinLock<Sleepers>);

#[derive(Default)]
struct Sleepers {
    queues: BTreeMap<usize, Weak<WaitQueue>>,
    /// How many the last sweep left.
    kept: usize,
}

impl SemUndo {
    pub fn wake_at_exit(&self, queue: &Arc<WaitQueue>) {
        let Sleepers { queues, kept } = &mut *self.0.lock();
        if queues.len() > 2 * *kept + 16 {
            queues.retain(|_, queue| queue.strong_count() != 0);
            *kept = queues.len();
        }
        queues.entry(Arc::as_ptr(queue).addr()).or_insert_with(|| Arc::downgrade(queue));
    }

    pub fn is_used(&self) -> bool {
        !self.0.lock().queues.is_empty()
    }
}

impl Drop for SemUndo {
    fn drop(&mut self) {
        for queue in self.0.get_mut().queues.values().filter_map(Weak::upgrade) {
            queue.wake_all();
            escrow_sync::cond_resched();
        }
    }
}
