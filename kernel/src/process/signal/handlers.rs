//! What a process does with each signal. Each signal's action is versioned by itself.

use alloc::sync::Arc;

use escrow_txn::{Actor, Entries, Transaction, TxId, VarMap};

use super::{SigAction, Signal};
use crate::{Result, system};

pub type Actions = Arc<[SigAction; Signal::COUNT]>;

pub(super) struct Handlers(VarMap<Table>);

/// It is shared with children until either side changes an action.
struct Table(Actions);

impl Entries for Table {
    type Key = Signal;
    type Value = SigAction;

    fn get(&self, signal: Signal) -> Option<&SigAction> {
        Some(&self.0[signal.index()])
    }

    fn replace(&mut self, signal: Signal, action: Option<SigAction>) -> Option<SigAction> {
        Some(core::mem::replace(&mut Arc::make_mut(&mut self.0)[signal.index()], action.unwrap_or_default()))
    }

    fn iter(&self) -> impl Iterator<Item = (Signal, &SigAction)> {
        (1..).map(Signal).zip(self.0.iter())
    }
}

impl Handlers {
    pub fn new(creator: Option<TxId>, actions: Actions) -> Self {
        Self(VarMap::new("signal handlers", creator, Table(actions), ()))
    }

    pub fn get(&self, tx: Option<&Transaction>, signal: Signal) -> SigAction {
        self.0.peek(tx, |view| view.get(signal).copied().unwrap_or_default())
    }

    pub fn all(&self, tx: Option<&Transaction>) -> Actions {
        self.0.peek(tx, |view| match view.is_unmarked() {
            true => view.committed().0.clone(),
            false => Arc::new(core::array::from_fn(|index| {
                view.get(Signal(index as u8 + 1)).copied().unwrap_or_default()
            })),
        })
    }

    /// Gives the old action.
    pub fn set(&self, actor: Actor<'_>, signal: Signal, action: SigAction) -> Result<SigAction> {
        let mut old = SigAction::default();
        self.0.update(
            system::domain(),
            actor,
            |_| Ok(signal),
            |view, _| {
                old = view.get(signal).copied().unwrap_or_default();
                Some(action)
            },
        )?;
        Ok(old)
    }

    /// As for a new program.
    pub fn reset(&self, actor: Actor<'_>) -> Result<()> {
        let table = Table(self.all(actor.tx()));
        let mut to_reset = table.iter().filter(|(_, action)| **action != action.after_exec());
        to_reset.try_for_each(|(signal, action)| self.set(actor, signal, action.after_exec()).map(drop))
    }
}
