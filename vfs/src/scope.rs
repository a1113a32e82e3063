//! A transaction as the VFS sees it: its reservations, and its commit.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_store::Need;
use escrow_sync::{Ref, SpinLock};
use escrow_txn::{Abort, Transaction};

use crate::directory::Entry;
use crate::watch::Deferred;
use crate::{Inode, Mount, Result, Vfs};

pub struct Scope {
    pub transaction: Arc<Transaction>,
    pub durable: bool,
    /// Room reserved for metadata on each disk. File data carries its own.
    reserved: SpinLock<Vec<(Arc<Mount>, Need)>>,
    /// Files with shadow pages on a disk, which can be staged there.
    pub(crate) drafts: SpinLock<Vec<Ref<Inode>>>,
    /// The names that it has changed.
    pub(crate) rebound: SpinLock<Vec<Ref<Entry>>>,
    outside: SpinLock<Vec<Ref<Inode>>>,
    has_outside: AtomicBool,
    pub(crate) events: SpinLock<Deferred>,
}

impl Scope {
    pub fn new(transaction: Arc<Transaction>, durable: bool) -> Self {
        Self {
            transaction,
            durable,
            reserved: SpinLock::default(),
            drafts: SpinLock::default(),
            rebound: SpinLock::default(),
            outside: SpinLock::default(),
            has_outside: AtomicBool::new(false),
            events: SpinLock::default(),
        }
    }

    /// From now on members read and write the data of `inode` as if they were in no transaction.
    /// `EBUSY` if the transaction has written to it already.
    pub fn keep_outside(&self, inode: &Ref<Inode>) -> Result<()> {
        if inode.content.has_shadow(&self.transaction) {
            return Err(Errno::EBUSY);
        }
        if !self.is_outside(inode) {
            self.outside.lock().push(inode.clone());
            self.has_outside.store(true, SeqCst);
        }
        Ok(())
    }

    #[inline]
    pub fn is_outside(&self, inode: &Inode) -> bool {
        self.has_outside.load(SeqCst)
            && self.outside.lock().iter().any(|outside| core::ptr::eq(&**outside, inode))
    }

    pub(crate) fn keep(&self, mount: &Arc<Mount>, need: Need) {
        let mut reserved = self.reserved.lock();
        match reserved.iter_mut().find(|(held, _)| Arc::ptr_eq(held, mount)) {
            Some((_, total)) => *total += need,
            None => reserved.push((mount.clone(), need)),
        }
    }

    fn release(&self) {
        for (mount, need) in core::mem::take(&mut *self.reserved.lock()) {
            mount.store.release(need);
        }
        let _dropped_unlocked = (
            core::mem::take(&mut *self.drafts.lock()),
            core::mem::take(&mut *self.rebound.lock()),
            core::mem::take(&mut *self.outside.lock()),
            self.take_events(),
        );
    }

    fn take_events(&self) -> Deferred {
        core::mem::take(&mut *self.events.lock())
    }
}

/// A call that was under way during a roll-back may have reserved more since.
impl Drop for Scope {
    fn drop(&mut self) {
        self.reserved.get_mut().iter().for_each(|(mount, need)| mount.store.release(*need));
    }
}

impl Vfs {
    /// Makes the changes visible in one instant, then waits for the disks if the transaction is durable.
    /// They reach each disk in a single change set either way.
    ///
    /// After an error the caller checks `is_aborted`, and rolls back if so. Otherwise a disk failed while
    /// storing them: they are whole in memory, and whole or absent after the next boot.
    pub fn commit(&self, scope: &Scope) -> Result<()> {
        let disks: Vec<_> = scope.reserved.lock().iter().map(|(mount, _)| mount.clone()).collect();
        if disks.iter().any(|mount| mount.is_read_only()) {
            scope.transaction.abort(Abort::new(Cause::DiskFailed, 0));
            return Err(Errno::EIO);
        }
        let events = scope.take_events().into_events(&scope.transaction);
        let rebound = core::mem::take(&mut *scope.rebound.lock());
        self.domain.commit(&scope.transaction, || {
            if !rebound.is_empty() {
                self.publish_names(&rebound);
            }
            if !disks.is_empty() && !self.has_unsaved_commit.load(SeqCst) {
                self.has_unsaved_commit.store(true, SeqCst);
            }
            events.iter().for_each(|(inode, event)| inode.notify(event));
            for (mount, need) in core::mem::take(&mut *scope.reserved.lock()) {
                let mut unsaved = mount.unsaved.lock();
                unsaved.reserved += need;
                unsaved.entangled |= disks.len() > 1;
            }
        })?;
        drop((events, rebound));
        scope.release();
        if scope.durable && !disks.is_empty() {
            self.sync();
            disks.iter().try_for_each(|mount| mount.health())?;
        }
        Ok(())
    }

    /// Drops all that an aborted transaction has changed and reserved.
    pub fn roll_back(&self, scope: &Scope) {
        self.domain.roll_back(&scope.transaction);
        scope.release();
    }
}
