//! Reserving disk space and memory for metadata, so that the call that needs them is the one to get `ENOSPC` or
//! `ENOMEM`.
//!
//! An inode or a name is stored once per commit however often it changes, so a generation or a transaction
//! reserves for it once. A call that spans the end of a generation is restarted, and reserves again.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_abi::Errno;
use escrow_fs_api::ChangeCounts;
use escrow_sync::Ref;
use escrow_txn::{Call, Error, Result, Sealed};
use smallvec::SmallVec;

use crate::directory::{Binding, Dentry};
use crate::writeback::{THROTTLED, dirty_bytes};
use crate::{Context, Inode, Superblock, VfsTransaction};

/// The metadata that one call is about to change, on one superblock.
pub(crate) struct MetadataReservation<'b> {
    sb: &'b Arc<Superblock>,
    vfs_tx: Option<&'b VfsTransaction>,
    /// A generation, which is even, or else a transaction.
    owner: u64,
    pub counts: ChangeCounts,
    /// What a transaction pins by the change, apart from its marks.
    pub pinned_bytes: usize,
    items: SmallVec<[&'b AtomicU64; 8]>,
}

impl<'b> MetadataReservation<'b> {
    /// Fails if the caller may not change this file system at all.
    #[inline]
    pub fn new(context: &Context<'b>, sb: &'b Arc<Superblock>) -> Result<Self> {
        sb.require_writable()?;
        let vfs_tx = context.changes();
        if vfs_tx.is_some_and(|vfs_tx| vfs_tx.durable && !sb.limits.atomic) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let owner =
            vfs_tx.map_or_else(|| sb.writeback.generation(), |vfs_tx| vfs_tx.transaction.id.raw() * 2 + 1);
        Ok(Self {
            sb,
            vfs_tx,
            owner,
            counts: ChangeCounts::default(),
            pinned_bytes: 0,
            items: SmallVec::new(),
        })
    }

    /// For a call that changes `inode`, as every change to a file's data does.
    #[inline]
    pub fn for_inode(context: &Context<'b>, inode: &'b Ref<Inode>) -> Result<Self> {
        let mut reservation = Self::new(context, &inode.sb)?;
        reservation.inode(inode);
        Ok(reservation)
    }

    fn is_unreserved(&mut self, reserved_by: &'b AtomicU64) -> bool {
        let owed = reserved_by.load(Relaxed) != self.owner;
        if owed {
            self.items.push(reserved_by);
        }
        owed
    }

    #[inline]
    pub fn inode(&mut self, inode: &'b Ref<Inode>) {
        if self.is_unreserved(&inode.reserved_by) {
            self.counts.changed_inodes += 1;
            if self.vfs_tx.is_none() {
                self.sb.copy_out_inode(inode, self.owner);
            }
        }
    }

    pub fn new_inode(&mut self, inode: &'b Inode) {
        self.items.push(&inode.reserved_by);
        self.counts.new_inodes += 1;
        self.counts.new_directories += u64::from(inode.is_directory());
        self.pinned_bytes += inode.bytes();
    }

    pub fn name(&mut self, dentry: &'b Dentry) {
        if !self.is_unreserved(&dentry.reserved_by) {
            return;
        }
        if self.vfs_tx.is_none() {
            self.sb.copy_out_name(dentry, self.owner);
        }
        if dentry.binding.view(None, |old, new| matches!(new.unwrap_or(old), Binding::Absent)) {
            self.counts.new_names += 1;
            self.counts.new_name_bytes += dentry.name.len() as u64;
        } else {
            self.counts.changed_names += 1;
        }
    }

    /// Reserves what is needed and seals the call: both, or neither.
    #[inline]
    pub fn seal<'c, 'a>(self, call: &'c mut Call<'a>) -> Result<Sealed<'c, 'a>> {
        let Self { sb, counts, .. } = self;
        if self.vfs_tx.is_none() && !sb.is_volatile() && sb.writeback.generation_for(call) != self.owner {
            return Err(Error::Stale);
        }
        if counts == ChangeCounts::default() {
            return call.seal();
        }
        let charged = self.pinned_bytes + sb.memory_to_store(counts);
        self.vfs_tx.map_or(Ok(()), |vfs_tx| vfs_tx.transaction.charge(charged))?;
        self.reserve_and_seal(call)
            .inspect_err(|_| _ = self.vfs_tx.map(|vfs_tx| vfs_tx.transaction.refund(charged)))
    }

    fn reserve_and_seal<'c, 'a>(&self, call: &'c mut Call<'a>) -> Result<Sealed<'c, 'a>> {
        let &Self { sb, counts, .. } = self;
        if sb.is_volatile() {
            if counts.new_inodes + counts.external_blocks != 0 {
                sb.admit_growth()?;
            }
            return call.seal();
        }
        if sb.writeback.is_over_limit() {
            return Err(sb.writeback.want(THROTTLED).into());
        }
        sb.reserve(counts)?;
        let sealed = call.seal().inspect_err(|_| sb.release(counts))?;
        self.items.iter().for_each(|reserved_by| reserved_by.store(self.owner, Relaxed));
        match self.vfs_tx {
            Some(vfs_tx) => vfs_tx.keep(sb, counts),
            None => {
                let mut dirty = sb.writeback.dirty.lock();
                dirty.reserved += counts;
                dirty.bytes += dirty_bytes(&counts);
            }
        }
        Ok(sealed)
    }
}
