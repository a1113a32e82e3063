//! Connections that this side closed first. Only their last acknowledgement is kept, in case it was lost.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber};

use super::{Tuple, segment};

const LIFETIME: Duration = Duration::from_secs(60);
/// Past this many, the oldest is forgotten early.
const MAX_ENTRIES: usize = 4096;

#[derive(Default)]
pub(super) struct TimeWait {
    entries: BTreeMap<Tuple, Entry>,
    by_age: VecDeque<(Tuple, Duration)>,
}

struct Entry {
    sequence: TcpSeqNumber,
    ack: Option<TcpSeqNumber>,
    expires: Duration,
}

impl TimeWait {
    pub fn add(&mut self, tuple: Tuple, last_ack: &TcpRepr, now: Duration) {
        if self.by_age.len() >= MAX_ENTRIES
            && let Some((oldest, expires)) = self.by_age.pop_front()
            && self.entries.get(&oldest).is_some_and(|entry| entry.expires == expires)
        {
            self.forget(oldest);
        }
        let expires = now + LIFETIME;
        self.entries
            .insert(tuple, Entry { sequence: last_ack.seq_number, ack: last_ack.ack_number, expires });
        self.by_age.push_back((tuple, expires));
    }

    pub fn forget(&mut self, tuple: Tuple) {
        self.entries.remove(&tuple);
    }

    pub fn last_ack(&self, tuple: Tuple, now: Duration) -> Option<TcpRepr<'static>> {
        let entry = self.entries.get(&tuple).filter(|entry| now < entry.expires)?;
        Some(segment::bare(TcpControl::None, entry.sequence, entry.ack))
    }
}
