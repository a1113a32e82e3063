//! A transaction as the VFS sees it: its reservations, and what its commit must see to.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_fs_api::ChangeCounts;
use escrow_sync::{Mutex, Once, Ref, SpinLock};
use escrow_txn::{ChunkedVec, Transaction};

use crate::directory::Dentry;
use crate::file::MappedFiles;
use crate::watch::Deferred;
use crate::{Inode, Result, Superblock};

pub struct VfsTransaction {
    pub transaction: Arc<Transaction>,
    pub durable: bool,
    /// Space reserved for metadata on each disk. File data carries its own.
    pub(crate) reserved: SpinLock<Vec<(Arc<Superblock>, ChangeCounts)>>,
    /// Files with shadow pages on a disk, which can be staged there.
    pub(crate) shadowed_files: SpinLock<ChunkedVec<Ref<Inode>>>,
    /// One of those may have a page in memory.
    pub(crate) has_pages_to_stage: AtomicBool,
    /// Held while they are staged, so that whoever finds none left also finds their memory free.
    pub(crate) staging: Mutex<()>,
    pub(crate) mapped: Once<Arc<MappedFiles>>,
    /// The names that it has changed.
    pub(crate) rebound: SpinLock<ChunkedVec<Ref<Dentry>>>,
    outside: SpinLock<Vec<Ref<Inode>>>,
    has_outside: AtomicBool,
    /// If so, its end may leave a superblock unused.
    pub(crate) has_changed_mounts: AtomicBool,
    pub(crate) events: SpinLock<Deferred>,
}

impl VfsTransaction {
    pub fn new(transaction: Arc<Transaction>, durable: bool) -> Self {
        Self {
            transaction,
            durable,
            reserved: SpinLock::default(),
            shadowed_files: SpinLock::default(),
            has_pages_to_stage: AtomicBool::new(false),
            staging: Mutex::new(()),
            mapped: Once::new(),
            rebound: SpinLock::default(),
            outside: SpinLock::default(),
            has_outside: AtomicBool::new(false),
            has_changed_mounts: AtomicBool::new(false),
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

    #[inline]
    pub(crate) fn note_pages_to_stage(&self) {
        if !self.has_pages_to_stage.load(SeqCst) {
            self.has_pages_to_stage.store(true, SeqCst);
        }
    }

    pub(crate) fn keep(&self, sb: &Arc<Superblock>, counts: ChangeCounts) {
        let mut reserved = self.reserved.lock();
        match reserved.iter_mut().find(|(held, _)| Arc::ptr_eq(held, sb)) {
            Some((_, total)) => *total += counts,
            None => reserved.push((sb.clone(), counts)),
        }
    }

    pub(crate) fn release(&self) {
        let reserved = core::mem::take(&mut *self.reserved.lock());
        reserved.into_iter().for_each(|(sb, counts)| sb.release(counts));
        let shadowed_files = core::mem::take(&mut *self.shadowed_files.lock());
        shadowed_files.consume(drop);
        self.take_events().events.consume(drop);
        let _dropped_unlocked = core::mem::take(&mut *self.outside.lock());
    }

    pub(crate) fn take_events(&self) -> Deferred {
        core::mem::take(&mut *self.events.lock())
    }
}

/// A call that was under way during a roll-back may have reserved more since.
impl Drop for VfsTransaction {
    fn drop(&mut self) {
        self.reserved.get_mut().iter().for_each(|(sb, counts)| sb.release(*counts));
    }
}
