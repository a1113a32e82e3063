//! Reserving room and memory for metadata, so that the call that needs them is the one to get `ENOSPC` or `ENOMEM`.
//!
//! An inode or a name is stored once per commit however often it changes, so a generation or a transaction
//! pays for it once. A call that spans the end of a generation is restarted, and pays again.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_store::Need;
use escrow_sync::Ref;
use escrow_txn::{Call, Error, Result, Sealed};
use smallvec::SmallVec;

use crate::directory::{Binding, Entry};
use crate::writeback::{THROTTLED, dirty_bytes};
use crate::{Context, Inode, Mount, Scope};

/// The metadata that one call is about to change, on one mount.
pub(crate) struct Bill<'b> {
    mount: &'b Arc<Mount>,
    scope: Option<&'b Scope>,
    /// A generation, which is even, or else a transaction.
    payer: u64,
    pub need: Need,
    /// What a transaction pins by the change, apart from its marks.
    pub pinned_bytes: usize,
    items: SmallVec<[&'b AtomicU64; 8]>,
}

impl<'b> Bill<'b> {
    /// Fails if the caller may not change this mount at all.
    #[inline]
    pub fn new(context: &Context<'b>, mount: &'b Arc<Mount>) -> Result<Self> {
        mount.require_writable()?;
        let scope = context.changes();
        if scope.is_some_and(|scope| scope.durable && !mount.limits.atomic) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let payer = scope.map_or_else(|| mount.writeback.generation(), |scope| scope.transaction.id * 2 + 1);
        Ok(Self { mount, scope, payer, need: Need::default(), pinned_bytes: 0, items: SmallVec::new() })
    }

    fn is_owed(&mut self, paid_by: &'b AtomicU64) -> bool {
        let owed = paid_by.load(Relaxed) != self.payer;
        if owed {
            self.items.push(paid_by);
        }
        owed
    }

    #[inline]
    pub fn inode(&mut self, inode: &'b Ref<Inode>) {
        if self.is_owed(&inode.paid_by) {
            self.need.changed_inodes += 1;
            if self.scope.is_none() {
                self.mount.copy_out_inode(inode, self.payer);
            }
        }
    }

    pub fn new_inode(&mut self, inode: &'b Inode) {
        self.items.push(&inode.paid_by);
        self.need.new_inodes += 1;
        self.need.new_directories += u64::from(inode.is_directory());
        self.pinned_bytes += inode.bytes();
    }

    pub fn name(&mut self, entry: &'b Entry) {
        if !self.is_owed(&entry.paid_by) {
            return;
        }
        if self.scope.is_none() {
            self.mount.copy_out_name(entry, self.payer);
        }
        if entry.binding.view(None, |old, new| matches!(new.unwrap_or(old), Binding::Absent)) {
            self.need.new_names += 1;
            self.need.new_name_bytes += entry.name.len() as u64;
        } else {
            self.need.changed_names += 1;
        }
    }

    /// Reserves what is needed and seals the call: both, or neither.
    #[inline]
    pub fn seal<'c, 'a>(self, call: &'c mut Call<'a>) -> Result<Sealed<'c, 'a>> {
        let Self { mount, need, .. } = self;
        if self.scope.is_none() && !mount.is_volatile() && mount.writeback.generation_for(call) != self.payer
        {
            return Err(Error::Stale);
        }
        if need == Need::default() {
            return call.seal();
        }
        let charged = self.pinned_bytes + mount.memory_to_store(need);
        self.scope.map_or(Ok(()), |scope| scope.transaction.charge(charged))?;
        self.reserve_and_seal(call)
            .inspect_err(|_| _ = self.scope.map(|scope| scope.transaction.refund(charged)))
    }

    fn reserve_and_seal<'c, 'a>(&self, call: &'c mut Call<'a>) -> Result<Sealed<'c, 'a>> {
        let &Self { mount, need, .. } = self;
        if mount.is_volatile() {
            if need.new_inodes + need.side_blocks != 0 {
                mount.admit_growth()?;
            }
            return call.seal();
        }
        if mount.writeback.is_over_limit() {
            return Err(mount.writeback.want(THROTTLED).into());
        }
        mount.reserve(need)?;
        let sealed = call.seal().inspect_err(|_| mount.release(need))?;
        self.items.iter().for_each(|paid_by| paid_by.store(self.payer, Relaxed));
        match self.scope {
            Some(scope) => scope.keep(mount, need),
            None => {
                let mut dirty = mount.writeback.dirty.lock();
                dirty.reserved += need;
                dirty.bytes += dirty_bytes(&need);
            }
        }
        Ok(sealed)
    }
}
