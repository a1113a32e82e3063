//! What a queue's lock guards, and what the end of a transaction does to it.
//!
//! The input is `runs` and then `tail`, in the order in which it was written. There are runs only while an
//! open transaction has read something.

use alloc::vec::Vec;

use super::{Buffer, End};
use crate::TxId;
use crate::transaction::Outcome;

/// Past this many, a transaction's reads keep their order among themselves only. That bounds every search.
const MAX_RUNS: usize = 64;

#[derive(Default)]
pub(super) struct State<B> {
    pub runs: Vec<Run<B>>,
    pub tail: B,
    pub shadows: Vec<Shadow<B>>,
    /// Indexed by `Side`.
    pub sides: [Ends; 2],
    /// The open ends that the members of a transaction find closed.
    pub closed_in: Vec<(End, TxId)>,
}

/// Input that one transaction has read, or that has come back ahead of such.
pub(super) struct Run<B> {
    pub reader: Option<TxId>,
    pub buffer: B,
}

/// What only one transaction sees.
pub(super) struct Shadow<B> {
    pub holder: TxId,
    /// Input that it read and could not use. The run has that too.
    pub unread: B,
    pub held: B,
    pub has_shut_down: [bool; 2],
    /// The most memory that it has kept here, which it has been charged for.
    pub paid: usize,
}

#[derive(Default)]
pub(super) struct Ends {
    pub open: usize,
    pub times_opened: u64,
    pub is_shut_down: bool,
}

impl<B: Buffer> Shadow<B> {
    pub fn new(holder: TxId) -> Self {
        Self { holder, unread: B::default(), held: B::default(), has_shut_down: [false; 2], paid: 0 }
    }
}

impl<B: Buffer> State<B> {
    /// The run for what `reader` takes from just behind the first `place` runs.
    pub fn run_at(&mut self, place: usize, reader: TxId) -> &mut B {
        let last_own = self.runs.iter().rposition(|run| run.reader == Some(reader));
        let index = match last_own {
            _ if place != 0 && self.runs[place - 1].reader == Some(reader) => place - 1,
            Some(index) if self.runs.len() >= MAX_RUNS => index,
            _ => {
                self.runs.insert(place, Run { reader: Some(reader), buffer: B::default() });
                place
            }
        };
        &mut self.runs[index].buffer
    }

    /// Gives what is left over, which the caller drops with no lock held.
    pub fn settle(&mut self, holder: TxId, outcome: Outcome) -> Option<(Shadow<B>, Vec<Run<B>>)> {
        let index = self.shadows.iter().position(|shadow| shadow.holder == holder)?;
        let (mut shadow, mut spent) = (self.shadows.swap_remove(index), Vec::new());
        let is_own = |run: &Run<B>| run.reader == Some(holder);
        if outcome == Outcome::Aborted {
            self.runs.iter_mut().filter(|run| is_own(run)).for_each(|run| run.reader = None);
        } else {
            spent.extend(self.runs.extract_if(.., |run| is_own(run)));
            if !shadow.unread.is_empty() {
                self.runs.insert(0, Run { reader: None, buffer: core::mem::take(&mut shadow.unread) });
            }
            for (side, has_shut_down) in self.sides.iter_mut().zip(shadow.has_shut_down) {
                side.is_shut_down |= has_shut_down;
            }
        }
        if outcome == Outcome::Committed {
            self.tail.append(&mut shadow.held);
        }
        self.join_runs();
        Some((shadow, spent))
    }

    /// Joins input that has come back to whatever lies next to it.
    fn join_runs(&mut self) {
        self.runs.dedup_by(|later, earlier| {
            let joins = earlier.reader.is_none() && later.reader.is_none();
            if joins {
                earlier.buffer.append(&mut later.buffer);
            }
            joins
        });
        if let Some(mut last) = self.runs.pop_if(|run| run.reader.is_none()) {
            last.buffer.append(&mut self.tail);
            self.tail = last.buffer;
        }
    }
}
