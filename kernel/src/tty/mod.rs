//! Terminals: a line discipline between programs and a master, which is a program or the screen.
//!
//! A transaction uses a terminal directly if it made it, or has left it outside. Any other has a view:
//! what it writes or types waits for the commit, what it reads is put back by an abort, and its changes
//! of mode are undone. Signals are sent with no lock of a terminal held.

mod discipline;
mod ends;
mod lane;
mod modes;
mod output;
pub mod pts;
mod requests;
pub mod sessions;
pub mod window;

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_fs_api::Device;
use escrow_sync::{SpinLock, WaitQueue};

use self::discipline::Discipline;
use self::modes::WindowSize;
use crate::Result;
use crate::process::signal::Signal;
use crate::tx::Transaction;

pub struct Terminal {
    pub device: Device,
    born_in: u64,
    state: SpinLock<State>,
    events: Arc<WaitQueue>,
    _charge: Option<crate::mm::quota::Charge>,
}

#[derive(Default)]
struct State {
    discipline: Discipline,
    size: WindowSize,
    /// No slave can be opened.
    is_locked: bool,
    /// The master has closed.
    is_hung_up: bool,
    slaves: usize,
    has_had_slave: bool,
    /// For each open slave that a transaction has closed, that transaction.
    slaves_closed_in: Vec<u64>,
    /// The transactions that have a view.
    viewers: Vec<u64>,
}

impl Terminal {
    /// The transaction, if it needs a view.
    fn viewer<'a>(&self, transaction: Option<&'a Arc<Transaction>>) -> Option<&'a Arc<Transaction>> {
        transaction.filter(|own| own.id() != self.born_in)
    }

    /// Gives the view to use, or 0, and charges for `bytes` more in it.
    fn enter(
        self: &Arc<Self>,
        state: &mut State,
        transaction: Option<&Arc<Transaction>>,
        bytes: usize,
    ) -> Result<u64> {
        let Some(transaction) = self.viewer(transaction) else { return Ok(0) };
        let id = transaction.id();
        if !state.viewers.contains(&id) {
            let terminal = self.clone();
            transaction.at_end(move |committed| terminal.settle(id, committed))?;
            state.viewers.push(id);
        }
        transaction.vfs_tx.transaction.charge(bytes).map(|()| id)
    }

    fn settle(&self, view: u64, committed: bool) {
        self.change(|state| {
            state.viewers.retain(|&id| id != view);
            state.discipline.input.settle(view, committed);
            state.discipline.output.bytes.settle(view, committed);
        });
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.events.wake_all();
        outcome
    }

    /// Takes keys from the master, whether or not there is room. `origin` is the typist's transaction.
    fn type_keys(self: &Arc<Self>, keys: &[u8], origin: u64) {
        let signals: Vec<Signal> =
            self.change(|state| keys.iter().filter_map(|&key| state.discipline.receive(key)).collect());
        signals.into_iter().for_each(|signal| sessions::signal_foreground(self, signal, origin));
    }
}

impl State {
    /// Whether the master is at the end of what the slaves have to say.
    fn slaves_have_left(&self, view: u64) -> bool {
        self.has_had_slave
            && self.slaves == self.slaves_closed_in.iter().filter(|&&id| id == view).count()
            && !self.discipline.output.bytes.is_held_by_other_than(view)
    }
}
