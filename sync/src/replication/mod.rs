//! Node replication, from *NrOS: Effective Replication and Sharing in an Operating System*.
//!
//! Each NUMA node has a replica of a sequential structure, and a log puts the operations on all of them in one
//! order. A write takes effect as it enters the log. A read brings its own node's replica up to the log's
//! tail, and then writes only to its own CPU's cache line.
//!
//! Operations that commute go to different logs, each with its own partition of the structure. One that
//! spans logs has its place in all of them before any replica can apply a part, so whoever has seen one part
//! finds the others too.

mod log;
mod replica;

use alloc::boxed::Box;

use smallvec::SmallVec;

use self::log::{Log, Reserved};
use self::replica::{Combiner, Replica};
use crate::platform::{self, LOG_LEN, SpinLock, relax};

/// A structure for one thread. Replicas that apply the same operations must end up equal.
pub trait Sequential: Default + Send + Sync {
    /// Neither applying one nor dropping it may sleep, or use the same [`Replicated`].
    type Operation: Send + Sync;

    fn apply(&mut self, operation: &Self::Operation);
}

pub struct Replicated<S: Sequential> {
    logs: Box<[Log<S::Operation>]>,
    /// By node, then by log.
    replicas: Box<[Box<[Replica<S>]>]>,
    /// Gives the operations that span logs the same order in all.
    spanning: SpinLock<()>,
}

impl<S: Sequential> Default for Replicated<S> {
    fn default() -> Self {
        Self::with_logs(1)
    }
}

impl<S: Sequential> Replicated<S> {
    pub fn with_logs(logs: usize) -> Self {
        let nodes = platform::nodes();
        // A batch must fit, and a lone replica never falls behind.
        let len = (platform::cpus() + 1).max(if nodes == 1 { 0 } else { LOG_LEN });
        let of_node = |node| {
            let mut replicas = Box::default();
            platform::on_node(node, || replicas = (0..logs).map(|_| Replica::new(node)).collect());
            replicas
        };
        Self {
            logs: (0..logs).map(|_| Log::new(len, nodes)).collect(),
            replicas: (0..nodes).map(of_node).collect(),
            spanning: SpinLock::new(()),
        }
    }

    /// `look` must not sleep, or use this again.
    #[inline]
    pub fn read<R>(&self, log: usize, look: impl FnOnce(&S) -> R) -> R {
        self.read_on(platform::node(), log, look)
    }

    /// Reads the replica of any node.
    #[inline]
    pub fn read_on<R>(&self, node: usize, log: usize, look: impl FnOnce(&S) -> R) -> R {
        let replica = &self.replicas[node][log];
        replica.catch_up(&self.logs[log]);
        replica.read(look)
    }

    pub fn write(&self, log: usize, operation: S::Operation) {
        let serve = |combiner: Combiner<'_, S>, own| {
            combiner.serve(own, |batch| {
                let reserved = self.reserve(log, batch.len(), Some(&combiner));
                reserved.zip(batch).for_each(|(position, operation)| position.fill(operation));
            });
            combiner.apply(&self.logs[log]);
        };
        let replica = &self.replicas[platform::node()][log];
        match replica.try_combine() {
            Some(combiner) => serve(combiner, Some(operation)),
            None => replica.request(operation, |combiner| serve(combiner, None)),
        }
    }

    /// One atomic operation, with a part for each of several logs. Those must be in rising order.
    pub fn write_across(&self, parts: impl IntoIterator<Item = (usize, S::Operation)>) {
        let mut parts: SmallVec<[_; 2]> = parts.into_iter().collect();
        if parts.len() <= 1 {
            return parts.pop().map_or((), |(log, operation)| self.write(log, operation));
        }
        assert!(parts.is_sorted_by(|a, b| a.0 < b.0), "an operation has one part in a log");
        let logs: SmallVec<[_; 2]> = parts.iter().map(|(log, _)| *log).collect();
        let only_one = self.spanning.lock();
        let reserved: SmallVec<[_; 2]> = logs.iter().flat_map(|&log| self.reserve(log, 1, None)).collect();
        reserved.into_iter().zip(parts).for_each(|(position, (_, operation))| position.fill(operation));
        drop(only_one);
        logs.into_iter().for_each(|log| self.replicas[platform::node()][log].catch_up(&self.logs[log]));
    }

    /// When the log is full the caller does the work of the replicas that lag, so an idle node stalls nobody.
    fn reserve(
        &self,
        log: usize,
        count: usize,
        own: Option<&Combiner<'_, S>>,
    ) -> impl Iterator<Item = Reserved<'_, S::Operation>> + use<'_, S> {
        let mut has_helped = false;
        loop {
            if let Some(reserved) = self.logs[log].reserve(count) {
                return reserved;
            }
            if core::mem::replace(&mut has_helped, true) {
                relax();
            }
            own.inspect(|own| own.apply(&self.logs[log]));
            let others = self.replicas.iter().filter_map(|of_node| of_node[log].try_combine());
            others.for_each(|combiner| combiner.apply(&self.logs[log]));
        }
    }

    /// Brings every replica up to date, which lets go of all that the logs and old states hold.
    pub fn catch_up_everywhere(&self) {
        for of_node in &self.replicas {
            of_node.iter().zip(&self.logs).for_each(|(replica, log)| replica.catch_up(log));
        }
    }

    pub fn nodes(&self) -> usize {
        self.replicas.len()
    }
}
