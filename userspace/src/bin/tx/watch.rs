//! Says who waits for whom, and notices a command that waits in vain for a held signal.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use libtx::raw;

use crate::attempt::Refusal;
use crate::text::say;
use crate::{active, peers};

pub const PERIOD: Duration = Duration::from_millis(250);
/// A wait that this many looks in a row have seen has lasted about a second.
const LOOKS: u32 = 4;

pub struct Watch {
    last_look: Instant,
    /// How often each message has been true.
    seen: BTreeMap<String, u32>,
}

impl Watch {
    pub fn new() -> Self {
        Self { last_look: Instant::now(), seen: BTreeMap::new() }
    }

    /// It does nothing if it was called less than a [`PERIOD`] ago. Each thing is said once.
    pub fn look(&mut self) -> Result<(), Refusal> {
        if self.last_look.elapsed() < PERIOD {
            return Ok(());
        }
        self.last_look = Instant::now();
        let Some(status) = raw::status()? else { return Ok(()) };
        let table = active::read();
        let waits = active::waits(&table, status.id).into_iter().map(|wait| format!("waiting for {wait}"));
        let held_up =
            active::held_up(&table, status.id).into_iter().map(|waiter| format!("holding up {waiter}"));
        let now: std::collections::BTreeSet<_> = waits.chain(held_up).collect();
        self.seen.retain(|message, looks| *looks >= LOOKS || now.contains(message));
        for message in now {
            let looks = self.seen.entry(message.clone()).or_default();
            *looks += 1;
            if *looks == LOOKS {
                say(message);
            }
        }
        peers::refuse_escalation(&raw::peers()?)
    }
}
