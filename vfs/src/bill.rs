//! Reserving room for metadata, so that the call that needs it is the one to get `ENOSPC`.
//!
//! An inode or a name is stored once per commit however often it changes, so a batch or a transaction
//! pays for it once. A call that spans the start of a new batch is restarted, and pays again.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_store::Need;
use escrow_txn::{Call, Result, Sealed};
use smallvec::SmallVec;

use crate::directory::{Binding, Entry};
use crate::{Context, Inode, Mount, Scope};

/// The metadata that one call is about to change, on one mount.
pub(crate) struct Bill<'b> {
    mount: &'b Arc<Mount>,
    scope: Option<&'b Scope>,
    payer: u64,
    pub need: Need,
    items: SmallVec<[&'b AtomicU64; 8]>,
}

impl<'b> Bill<'b> {
    /// Fails if the caller may not change this mount at all.
    pub fn new(context: &Context<'b>, mount: &'b Arc<Mount>) -> Result<Self> {
        mount.require_writable()?;
        let scope = context.changes();
        if scope.is_some_and(|scope| scope.durable && !mount.limits.atomic) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let payer = scope.map_or(context.vfs.batch.load(Relaxed) * 2, |scope| scope.transaction.id * 2 + 1);
        Ok(Self { mount, scope, payer, need: Need::default(), items: SmallVec::new() })
    }

    fn is_owed(&mut self, paid_by: &'b AtomicU64) -> bool {
        let owed = paid_by.load(Relaxed) != self.payer;
        if owed {
            self.items.push(paid_by);
        }
        owed
    }

    pub fn inode(&mut self, inode: &'b Inode) {
        self.need.changed_inodes += u64::from(self.is_owed(&inode.paid_by));
    }

    pub fn new_inode(&mut self, inode: &'b Inode) {
        self.items.push(&inode.paid_by);
        self.need.new_inodes += 1;
        self.need.new_directories += u64::from(inode.is_directory());
    }

    pub fn name(&mut self, entry: &'b Entry) {
        if !self.is_owed(&entry.paid_by) {
            return;
        }
        if entry.binding.with_committed(|binding| matches!(binding, Binding::Absent)) {
            self.need.new_names += 1;
            self.need.new_name_bytes += entry.name.len() as u64;
        } else {
            self.need.changed_names += 1;
        }
    }

    /// Reserves the room and seals the call: both, or neither.
    pub fn seal<'c, 'a>(self, call: &'c mut Call<'a>) -> Result<Sealed<'c, 'a>> {
        if self.mount.is_volatile() || self.need == Need::default() {
            return call.seal();
        }
        self.mount.store.reserve(self.need)?;
        let sealed = call.seal().inspect_err(|_| self.mount.store.release(self.need))?;
        self.items.iter().for_each(|paid_by| paid_by.store(self.payer, Relaxed));
        match self.scope {
            Some(scope) => scope.keep(self.mount, self.need),
            None => self.mount.unsaved.lock().reserved += self.need,
        }
        Ok(sealed)
    }
}
