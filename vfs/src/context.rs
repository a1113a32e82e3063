//! Who is asking: the caller's credentials, root directory and transaction.

use escrow_abi::Errno;
use escrow_fs_api::Timestamp;
use escrow_sync::machine;
use escrow_txn::{Actor, Call, Party, Transaction};

use crate::reclaim::with_reclaim_if;
use crate::writeback::THROTTLED;
use crate::{Confinement, Credentials, Handle, Inode, Result, Vfs, VfsTransaction};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub vfs: &'a Vfs,
    pub party: Party,
    pub credentials: Credentials<'a>,
    pub root: &'a Handle,
    /// The caller's transaction.
    pub vfs_tx: Option<&'a VfsTransaction>,
    /// Act outside `vfs_tx`, as for a log that must survive a roll-back.
    pub live: bool,
    pub confinement: Confinement,
}

impl<'a> Context<'a> {
    /// The transaction that changes go into.
    pub(crate) fn changes(&self) -> Option<&'a VfsTransaction> {
        self.vfs_tx.filter(|_| !self.live)
    }

    /// The transaction whose versions it sees.
    #[inline]
    pub fn view(&self) -> Option<&'a Transaction> {
        self.changes().map(|own| &*own.transaction)
    }

    /// The context for using the data of `inode`, which the transaction may have left outside.
    pub fn for_data_of(&self, inode: &Inode) -> Self {
        Self { live: self.live || self.vfs_tx.is_some_and(|vfs_tx| vfs_tx.is_outside(inode)), ..*self }
    }

    /// The context of a member that sees what is committed, and acts at once.
    pub fn outside(&self) -> Self {
        Self { live: true, ..*self }
    }

    /// Reclaim may be waiting for a device, which so makes its own room.
    #[inline]
    pub(crate) fn with_reclaim<R>(&self, work: impl FnMut() -> Result<R>) -> Result<R> {
        with_reclaim_if(!self.party.is_device(), work)
    }

    /// Runs `body` as one atomic call.
    pub(crate) fn run<R>(&self, mut body: impl FnMut(&mut Call<'a>) -> escrow_txn::Result<R>) -> Result<R> {
        let member_of = self.vfs_tx.map(|vfs_tx| &vfs_tx.transaction);
        let actor = Actor { party: self.party, member_of, live: self.live };
        let mut has_synced = false;
        self.with_reclaim(|| {
            loop {
                let outcome = self.vfs.domain.run(actor, |call| {
                    call.depend_on(&self.vfs.evictions);
                    body(call)
                });
                match outcome {
                    Err(errno) if self.party.is_device() => return Err(errno),
                    Err(THROTTLED) => {}
                    Err(Errno::ENOMEM) if self.make_room_in_cgroup() => continue,
                    // Reservations are upper bounds, and space is freed only by a commit: look again after one.
                    Err(Errno::ENOSPC) if !has_synced => has_synced = true,
                    outcome => return outcome,
                }
                self.vfs.sync_wanted();
            }
        })
    }
}

pub(crate) fn now() -> Timestamp {
    timestamp(machine::get().wall_clock())
}

pub(crate) fn timestamp(nanoseconds: i64) -> Timestamp {
    Timestamp {
        seconds: nanoseconds.div_euclid(1_000_000_000),
        nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
    }
}
