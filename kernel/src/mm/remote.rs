//! Reaching an address space that need not be the running one, as a debugger does.

use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use escrow_sync::{PAGE_SIZE, Page, cond_resched};
use escrow_vfs::Context;

use super::vma::{SHARED, access_of};
use super::{AddressSpace, Backing, Current, FaultError, FaultKind, PAGE, no_memory, reclaim};
use crate::Result;

pub struct Remote<'a> {
    pub current: &'a dyn Current,
    pub space: Arc<AddressSpace>,
    /// Faults leave pages behind, so this is in the transaction of the space's owner, or in none.
    pub context: Context<'a>,
    pub stack_limit: u64,
    /// It may also write to private pages that the program cannot, as a breakpoint takes.
    pub is_forced: bool,
}

/// The part of `len` bytes at `address` that lies in the first page.
pub fn in_page(address: u64, len: usize) -> usize {
    len.min(PAGE_SIZE - (address % PAGE) as usize)
}

impl Remote<'_> {
    /// `None` for zeros that nothing has touched.
    pub fn page(&self, address: u64) -> Result<Option<Page>> {
        self.with_faults(address, FaultKind::Read, |start| {
            let locked = self.space.lock(start..start + PAGE);
            let Some(mapping) = locked.mapping_at(start) else { return Ok(None) };
            if access_of(mapping.tag) == Access::default() && !self.is_forced {
                return Err(Errno::EFAULT);
            }
            let page = locked.table().get(start).map(|(page, _)| page);
            Ok((page.is_some() || mapping.object.is_none()).then_some(page))
        })
    }

    pub fn read(&self, mut address: u64, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let (part, rest) = into.split_at_mut(in_page(address, into.len()));
            match self.page(address)? {
                Some(page) => page.read((address % PAGE) as usize, part),
                None => part.fill(0),
            }
            (address, into) = (address + part.len() as u64, rest);
        }
        Ok(())
    }

    pub fn write(&self, mut address: u64, mut from: &[u8]) -> Result<()> {
        while !from.is_empty() {
            let (part, rest) = from.split_at(in_page(address, from.len()));
            self.write_in_page(address, part)?;
            (address, from) = (address + part.len() as u64, rest);
        }
        Ok(())
    }

    /// The store is made under the lock, so no `fork` or write-back takes the page for unchanging first.
    fn write_in_page(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let offset = (address % PAGE) as usize;
        let is_writable = self
            .space
            .lock_page(address & !(PAGE - 1))
            .and_then(|locked| locked.mapping_at(address))
            .is_none_or(|mapping| access_of(mapping.tag).write);
        let kind = if is_writable { FaultKind::Write } else { FaultKind::Read };
        self.with_faults(address, kind, |start| {
            let locked = self.space.lock_to_change(start..start + PAGE);
            let Some(mapping) = locked.mapping_at(start) else { return Ok(None) };
            // A copy of the vDSO would miss changes of the clock.
            let is_vdso =
                mapping.object.as_ref().is_some_and(|object| matches!(object.backing, Backing::Vdso));
            let may_force = self.is_forced && mapping.tag & SHARED == 0 && !is_vdso;
            if access_of(mapping.tag).write != is_writable || !is_writable && !may_force {
                return Err(Errno::EFAULT);
            }
            let mut table = locked.table();
            match table.get(start) {
                Some((page, access)) if access.write => page.write(offset, bytes),
                Some((page, access)) if !is_writable => {
                    let copy = page.duplicate().map_err(no_memory)?;
                    copy.write(offset, bytes);
                    table.map(start, copy, access).map_err(no_memory)?;
                }
                _ => return Ok(None),
            }
            Ok(Some(()))
        })
    }

    /// Gives `attempt` the start of the page, and takes a fault there for as long as it gives nothing.
    fn with_faults<T>(
        &self,
        address: u64,
        kind: FaultKind,
        attempt: impl Fn(u64) -> Result<Option<T>>,
    ) -> Result<T> {
        if address >= USER_END {
            return Err(Errno::EFAULT);
        }
        loop {
            cond_resched();
            reclaim::before_fault(self.current);
            if self.current.is_dying() {
                return Err(Errno::RESTART);
            } else if let Some(value) = attempt(address & !(PAGE - 1))? {
                return Ok(value);
            }
            self.space.fault(&self.context, address, kind, self.stack_limit).map_err(FaultError::in_call)?;
        }
    }
}
