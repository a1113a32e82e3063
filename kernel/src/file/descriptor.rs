//! Descriptors, and when a file has none left.
//!
//! A file whose descriptors a transaction has all closed stays open for everybody else. The members must
//! find it closed, or a reader of its pipe would never see the end.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{Once, SpinLock};
use escrow_txn::{Transaction, TxId};

use super::OpenFile;

/// A program's hold on a file: in a table, or on its way through a socket.
pub struct Descriptor {
    pub file: Arc<OpenFile>,
    pub(super) close_on_exec: bool,
}

/// A descriptor that a transaction has closed. It keeps the file open until the transaction's output has left.
pub(super) struct PendingClose(Arc<OpenFile>, TxId);

#[derive(Default)]
pub(super) struct DescriptorCount {
    open: AtomicUsize,
    /// Few files ever need it.
    closing: Once<Box<SpinLock<Closing>>>,
}

#[derive(Default)]
struct Closing {
    /// How many of the descriptors each transaction has closed.
    counts: Vec<(TxId, usize)>,
    /// The one that has closed them all.
    closed_in: Option<TxId>,
}

impl OpenFile {
    pub fn is_closed_in(&self, transaction: Option<&Transaction>) -> bool {
        let closed_in = self.descriptors.closing.get().and_then(|closing| closing.lock().closed_in);
        closed_in.zip(transaction).is_some_and(|(id, own)| own.owns(id))
    }

    #[inline]
    fn note_descriptors_changed(&self) {
        if self.descriptors.closing.get().is_some() {
            self.change_closing(|_| {});
        }
    }

    #[cold]
    fn change_closing(&self, change: impl FnOnce(&mut Vec<(TxId, usize)>)) {
        let mut closing = self.descriptors.closing.call_once(Box::default).lock();
        change(&mut closing.counts);
        let open = self.descriptors.open.load(SeqCst);
        let closed_in = closing.counts.iter().find(|(_, count)| *count >= open).map(|(id, _)| *id);
        if core::mem::replace(&mut closing.closed_in, closed_in) != closed_in {
            self.ops.iter().for_each(|ops| ops.set_closed_by(closed_in));
        }
    }
}

impl Descriptor {
    #[inline]
    pub fn new(file: Arc<OpenFile>, close_on_exec: bool) -> Self {
        file.descriptors.open.fetch_add(1, SeqCst);
        file.note_descriptors_changed();
        Self { file, close_on_exec }
    }
}

impl Clone for Descriptor {
    fn clone(&self) -> Self {
        Self::new(self.file.clone(), self.close_on_exec)
    }
}

impl Drop for Descriptor {
    #[inline]
    fn drop(&mut self) {
        self.file.descriptors.open.fetch_sub(1, SeqCst);
        self.file.note_descriptors_changed();
    }
}

impl PendingClose {
    pub fn new(file: Arc<OpenFile>, transaction: TxId) -> Self {
        file.change_closing(|counts| match counts.iter_mut().find(|(id, _)| *id == transaction) {
            Some((_, count)) => *count += 1,
            None => counts.push((transaction, 1)),
        });
        Self(file, transaction)
    }
}

impl Drop for PendingClose {
    fn drop(&mut self) {
        self.0.change_closing(|counts| counts.retain(|(id, _)| *id != self.1));
    }
}
