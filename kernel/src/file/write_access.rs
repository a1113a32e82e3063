//! Whether a file is open for writing, and so must not be run.
//!
//! The inode's count is only a hint. It includes what other transactions have opened, and what the caller's own has
//! closed. So when it is not zero, which is rare for a program, the tables of descriptors decide.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::{Ref, cond_resched};
use escrow_txn::Transaction;
use escrow_vfs::Handle;

use super::OpenFile;
use crate::Result;
use crate::process::table;

/// `ETXTBSY` if `viewer` can see a descriptor that writes to it.
#[inline]
pub fn require_no_writer(program: &Handle, viewer: Option<&Transaction>) -> Result<()> {
    if program.may_have_writers() && has_writer(program, viewer) { Err(Errno::ETXTBSY) } else { Ok(()) }
}

#[cold]
fn has_writer(program: &Handle, viewer: Option<&Transaction>) -> bool {
    let is_writer = |file: &OpenFile| {
        file.handle.is_writer() && Ref::ptr_eq(&**file.handle, &**program) && file.is_visible_to(viewer)
    };
    table::processes().iter().any(|process| {
        let mut tables: alloc::vec::Vec<_> = process.threads().iter().filter_map(|it| it.files()).collect();
        tables.dedup_by(|this, that| Arc::ptr_eq(this, that));
        tables.iter().inspect(|_| cond_resched()).any(|files| files.has_writer(viewer, is_writer))
    })
}

impl OpenFile {
    /// False if another transaction opened it, and has not committed.
    fn is_visible_to(&self, viewer: Option<&Transaction>) -> bool {
        let Some(creator) = self.creator.as_ref().and_then(|(_, creator)| creator.upgrade()) else {
            return true;
        };
        let creator = &creator.transaction;
        viewer.is_some_and(|own| own.owns(creator.id)) || creator.has_ended() && !creator.is_aborted()
    }
}
