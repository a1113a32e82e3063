//! Rolling back the settings of an object that changes in place, however often a transaction changes them.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use crate::Result;
use crate::tx::Transaction;

/// The transaction that covers a use of a file, as [`super::OpenFile::transaction`] gives it.
pub type Within<'a> = Option<&'a Arc<Transaction>>;

/// Zero outside a transaction.
pub fn view_of(transaction: Within<'_>) -> u64 {
    transaction.map_or(0, |own| own.id())
}

/// `transaction`, if an object that was made in transaction `born_in` would outlive its abort.
pub fn unless_maker(transaction: Within<'_>, born_in: u64) -> Within<'_> {
    transaction.filter(|own| own.id() != born_in)
}

pub struct Undo {
    born_in: u64,
    saved_by: AtomicU64,
}

impl Undo {
    pub fn new(born_in: u64) -> Self {
        Self { born_in, saved_by: AtomicU64::new(0) }
    }

    /// `restore` brings back all of the present settings, so only a transaction's first is kept.
    pub fn save(&self, transaction: Within<'_>, restore: impl FnOnce() + Send + 'static) -> Result<()> {
        if let Some(own) = unless_maker(transaction, self.born_in)
            && self.saved_by.load(SeqCst) != own.id()
        {
            own.at_end(|committed| {
                if !committed {
                    restore()
                }
            })?;
            self.saved_by.store(own.id(), SeqCst);
        }
        Ok(())
    }
}
