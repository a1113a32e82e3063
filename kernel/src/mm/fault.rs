//! Page faults.
//!
//! A file is never used under the address space's lock. So a fault on one lets go, gets the page, and
//! installs it only if the same is still mapped there. Otherwise the access simply faults again.

use alloc::collections::btree_map::Entry;
use alloc::sync::{Arc, Weak};

use escrow_abi::Errno;
use escrow_hal::paging::{Access, LockedTable};
use escrow_hal::user::USER_END;
use escrow_sync::{OutOfMemory, Page, PageKind};
use escrow_vfs::{Context, Handle, Mapper};
use smallvec::SmallVec;

use super::vma::{MappedObject, Mapping, access_of};
use super::{AddressSpace, Backing, PAGE, SHARED, no_memory, reclaim};
use crate::system;

/// A read of a file's page also maps its cached neighbours, in an aligned run of this many.
const PAGES_AROUND: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FaultKind {
    Read,
    Write,
    Execute,
}

#[derive(Clone, Copy)]
pub enum FaultError {
    Unmapped,
    Denied,
    /// The file could not supply the page.
    File(Errno),
    OutOfMemory,
}

impl FaultError {
    /// What a call that meets it fails with.
    pub(super) fn in_call(self) -> Errno {
        match self {
            Self::File(errno @ (Errno::RESTART | Errno::ECANCELED | Errno::ENOMEM)) => errno,
            Self::OutOfMemory => Errno::ENOMEM,
            _ => Errno::EFAULT,
        }
    }
}

impl From<OutOfMemory> for FaultError {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

impl From<Errno> for FaultError {
    fn from(errno: Errno) -> Self {
        if errno == Errno::ENOMEM { Self::OutOfMemory } else { Self::File(errno) }
    }
}

type Result<T> = core::result::Result<T, FaultError>;

/// What a fault on a file remembers while it holds no lock.
struct FileFault<'a> {
    address: u64,
    mapping: &'a Mapping,
    object: &'a Arc<MappedObject>,
    access: Access,
    write: bool,
}

impl AddressSpace {
    /// Makes the next such access on this CPU likely to succeed.
    pub fn fault(
        &self,
        context: &Context<'_>,
        address: u64,
        kind: FaultKind,
        stack_limit: u64,
    ) -> Result<()> {
        let address = address & !(PAGE - 1);
        if address >= USER_END {
            return Err(FaultError::Unmapped);
        }
        let charge = context.charger();
        let mut locked = self.lock_to_change(address..address + PAGE);
        let Some(mapping) = locked.mapping_at(address) else {
            drop(locked);
            return self.expand_stack(address, stack_limit);
        };
        let asked = access_of(mapping.tag);
        let (access, write) = (Access { read: asked.read || asked.write, ..asked }, kind == FaultKind::Write);
        match kind {
            FaultKind::Read if access.read || access.execute => {}
            FaultKind::Write if access.write => {}
            FaultKind::Execute if access.execute => {}
            _ => return Err(FaultError::Denied),
        }
        locked.tree.isolate(address / PAGE);
        let own = |page| charge(page, PageKind::Anonymous);
        let (mut table, is_private) = (locked.table(), mapping.tag & SHARED == 0);
        if let Some(granted) = table.access(address) {
            if !write || granted.write || is_private && table.make_writable_if_unique(address) {
                return Ok(table.use_here(address)?);
            }
            if is_private && let Some((page, _)) = table.get(address) {
                return Ok(table.map(address, own(page.duplicate()?)?, access)?);
            }
        }
        let Some(object) = &mapping.object else {
            return Ok(table.map(address, own(Page::zeroed()?)?, access)?);
        };
        let page = match &object.backing {
            Backing::Zeros | Backing::Stack => own(Page::zeroed()?)?,
            Backing::Vdso if object.page_at(address) != 0 => return Err(FaultError::Denied),
            Backing::Vdso => system::get().vdso.page().clone(),
            Backing::SharedMemory(pages) => match pages.0.lock().entry(object.page_at(address)) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => new.insert(charge(Page::zeroed()?, PageKind::Shared)?).clone(),
            },
            Backing::PrivateFile(file) | Backing::SharedFile(file) => {
                drop(table);
                drop(locked);
                let fault = FileFault { address, mapping: &mapping, object, access, write };
                let map = if is_private { Self::map_private } else { Self::map_shared };
                return map(self, context, file, &fault);
            }
        };
        Ok(table.map(address, page, access)?)
    }

    fn map_private(&self, context: &Context<'_>, file: &Handle, fault: &FileFault<'_>) -> Result<()> {
        let &FileFault { address, object, .. } = fault;
        let (run, extent) = (address - address % (PAGES_AROUND * PAGE), object.extent());
        // Pages of a writable VMA are mostly about to be written, which would only replace them.
        let around = match fault.access.write || reclaim::is_critical() {
            true => address..address + PAGE,
            false => run.max(extent.start)..(run + PAGES_AROUND * PAGE).min(extent.end),
        };
        let (index, indices) =
            (object.page_at(address), object.page_at(around.start)..object.page_at(around.end));
        // A page may be dropped and read again, and a transaction must find it the same. `mmap` sees to that
        // for the transaction that calls it.
        let is_older =
            context.vfs_tx.is_some_and(|vfs_tx| object.made_in.is_none_or(|id| !vfs_tx.transaction.owns(id)));
        let marked = is_older.then(|| context.will_fault(file, indices.start * PAGE..indices.end * PAGE));
        let is_reclaimable = match marked {
            None | Some(Ok(()) | Err(Errno::ECANCELED)) => !fault.write,
            // Past its budget it must still be able to run, so the page stays instead.
            Some(Err(Errno::ENOMEM)) => false,
            Some(Err(errno)) => return Err(errno.into()),
        };
        let mut pages = SmallVec::<[(u64, Page); PAGES_AROUND as usize]>::new();
        context.pages_for_private_mapping(file, index, indices.clone(), |index, page| {
            pages.push((around.start + (index - indices.start) * PAGE, page));
        })?;

        let charge = fault.write.then(|| context.charger());
        let locked = self.lock_to_change(around.clone());
        let mut vmas = locked.overlapping(around).filter(|(run, _)| run.contains(&address));
        let Some((shown, _)) = vmas.next().filter(|(_, mapping)| mapping == fault.mapping) else {
            return Ok(());
        };
        let mut table = locked.table();
        for (address, page) in pages.drain(..) {
            if shown.contains(&address) && !table.is_mapped(address) {
                let page = match &charge {
                    Some(charge) => charge(page.duplicate()?, PageKind::Anonymous)?,
                    None => page,
                };
                let map = if is_reclaimable { LockedTable::map_reclaimable } else { LockedTable::map };
                map(&mut table, address, page, Access { write: fault.write, ..fault.access })?;
            }
        }
        Ok(())
    }

    fn map_shared(&self, context: &Context<'_>, file: &Handle, fault: &FileFault<'_>) -> Result<()> {
        let &FileFault { address, object, write, .. } = fault;
        self.finish_freeing();
        let mapper = Arc::downgrade(object) as Weak<dyn Mapper>;
        let install = |page| {
            let locked = self.lock(address..address + PAGE);
            if locked.mapping_at(address).as_ref() != Some(fault.mapping) {
                return Ok(());
            }
            locked.table().map_reclaimable(address, page, Access { write, ..fault.access }).map_err(no_memory)
        };
        Ok(context.map_shared(file, object.page_at(address), write, &mapper, install)?)
    }

    /// The page that is mapped at `address` now.
    pub fn page_at(&self, address: u64) -> Option<Page> {
        self.lock_page(address)?.table().get(address).map(|(page, _)| page)
    }

    /// Puts a page that the kernel has filled into a private, writable VMA.
    pub fn install(&self, address: u64, page: Page) -> crate::Result<()> {
        if address >= USER_END {
            return Err(Errno::EFAULT);
        }
        let locked = self.lock_to_change(address..address + PAGE);
        let access = access_of(locked.mapping_at(address).ok_or(Errno::EFAULT)?.tag);
        locked.table().map(address, page, access).map_err(no_memory)
    }
}
