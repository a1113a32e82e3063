//! The running thread, as far as its memory goes: Linux's `current`.
//!
//! Faults, copies and charges are methods of `dyn Current`. They may reclaim and so sleep, and are called with no lock.

use core::cell::OnceCell;

use escrow_abi::Errno;
use escrow_sync::Page;
use escrow_vfs::Context;

use super::quota::Quota;
use super::{AddressSpace, FaultError, FaultKind, MemPolicy, PAGE, reclaim};

/// A fault that finds no memory this often, with nobody to kill for it, has met a limit. It fails as it does
/// on a full disk.
const MAX_FAILURES: usize = 32;

pub trait Current {
    fn address_space(&self) -> &AddressSpace;

    /// Its transaction is left out once that is cancelled.
    fn vfs_context(&self) -> Context<'_>;

    /// A cancelled transaction still counts.
    fn vfs_context_for_faults(&self) -> Context<'_>;

    fn stack_limit(&self) -> u64;

    fn mempolicy(&self) -> MemPolicy;

    fn real_user(&self) -> u32;

    /// Where it keeps the quota of that user.
    fn quota_slot(&self) -> &OnceCell<Quota>;

    /// Whether the machine stops with it.
    fn is_init(&self) -> bool;

    fn is_dying(&self) -> bool;

    /// Whether its transaction has been aborted, and it has yet to leave.
    fn is_cancelled(&self) -> bool;
}

impl dyn Current + '_ {
    /// Maps the page at `address` for such an access, freeing memory if it must.
    pub fn fault(&self, address: u64, kind: FaultKind) -> Result<(), FaultError> {
        reclaim::before_fault(self);
        if let Some(node) = self.mempolicy().node_for(address) {
            self.address_space().prefault_on_node(&self.vfs_context_for_faults(), address, node);
        }
        let stack_limit = self.stack_limit();
        let mut failures = 0;
        while failures < MAX_FAILURES || self.is_init() {
            let outcome = match self.address_space().fault(
                &self.vfs_context_for_faults(),
                address,
                kind,
                stack_limit,
            ) {
                Err(FaultError::File(Errno::ECANCELED)) if self.is_cancelled() => {
                    self.map_scratch_copy(address & !(PAGE - 1))
                }
                outcome => outcome,
            };
            if !matches!(outcome, Err(FaultError::OutOfMemory)) || self.is_dying() {
                return outcome;
            }
            let has_killed = self.vfs_context_for_faults().make_room_in_cgroup()
                || self.is_dying()
                || reclaim::after_failure(self);
            failures = if has_killed { 0 } else { failures + 1 };
        }
        Err(FaultError::File(Errno::ENOMEM))
    }

    /// A cancelled member must neither crash nor change a shared file, so it gets a page of its own.
    fn map_scratch_copy(&self, address: u64) -> Result<(), FaultError> {
        let page = match self.address_space().fault(&self.vfs_context(), address, FaultKind::Read, 0) {
            Err(FaultError::OutOfMemory) => return Err(FaultError::OutOfMemory),
            Err(_) => None,
            Ok(()) => match self.address_space().page_at(address) {
                // It has been taken away already, so the access faults again.
                None => return Ok(()),
                page => page,
            },
        };
        Ok(self.address_space().install(address, page.map_or_else(Page::zeroed, |page| page.duplicate())?)?)
    }
}
