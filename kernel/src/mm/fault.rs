//! Page faults.
//!
//! A file is never used under the address space's lock. So a fault on one lets go, gets the page, and
//! installs it only if the regions have not changed meanwhile. Otherwise the access simply faults again.

use alloc::collections::btree_map::Entry;
use alloc::sync::{Arc, Weak};
use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_sync::{OutOfMemory, Page};
use escrow_vfs::{Context, Handle, Mapper};
use smallvec::SmallVec;

use super::{AddressSpace, Backing, Layout, PAGE, Region, SharedFile, no_memory};
use crate::system;

/// A read of a file's page also maps its cached neighbours, in an aligned run of this many.
const PAGES_AROUND: u64 = 32;
/// The stack stays this far from the region below, so that a large frame cannot jump the gap.
const STACK_GAP: u64 = 1 << 20;
/// A stack that must grow grows by this much.
const STACK_STEP: u64 = 128 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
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
struct FileFault {
    address: u64,
    index: u64,
    /// The pages of the file that the region shows.
    shown: Range<u64>,
    access: Access,
    write: bool,
    version: u64,
}

impl AddressSpace {
    /// Makes the next try at `touch` likely to succeed.
    pub fn fault(&self, context: &Context<'_>, address: u64, touch: Touch, stack_limit: u64) -> Result<()> {
        let address = address & !(PAGE - 1);
        let mut guard = self.layout.lock();
        let layout = &mut *guard;
        let (start, region) = match layout.regions.range(..=address).next_back() {
            Some((&start, region)) if address < region.end => (start, region),
            _ => return layout.grow_stack(address, stack_limit),
        };
        let access = Access { read: region.access.read || region.access.write, ..region.access };
        let write = touch == Touch::Write;
        match touch {
            Touch::Read if access.read || access.execute => {}
            Touch::Write if access.write => {}
            Touch::Execute if access.execute => {}
            _ => return Err(FaultError::Denied),
        }
        let table = &mut layout.table;
        if table.is_mapped(address) {
            if !write {
                return Ok(());
            }
            if !region.is_shared() {
                if !table.make_writable_if_unique(address)
                    && let Some((page, _)) = table.get(address)
                {
                    table.map(address, page.duplicate()?, access)?;
                }
                return Ok(());
            }
        }
        let index = region.first_page + (address - start) / PAGE;
        let shown = region.first_page..region.first_page + (region.end - start) / PAGE;
        let fault = FileFault { address, index, shown, access, write, version: layout.version };
        match region.backing.clone() {
            Backing::Zeros | Backing::Stack => Ok(table.map(address, Page::zeroed()?, access)?),
            Backing::Vdso if index != 0 => Err(FaultError::Denied),
            Backing::Vdso => Ok(table.map(address, system::get().vdso.page().clone(), access)?),
            Backing::SharedMemory(pages) => {
                let page = match pages.lock().entry(index) {
                    Entry::Occupied(known) => known.get().clone(),
                    Entry::Vacant(new) => new.insert(Page::zeroed()?).clone(),
                };
                Ok(table.map(address, page, access)?)
            }
            Backing::PrivateFile(handle) => {
                drop(guard);
                self.map_private(context, &handle, &fault)
            }
            Backing::SharedFile(file) => {
                drop(guard);
                self.map_shared(context, &file, &fault)
            }
        }
    }

    fn map_private(&self, context: &Context<'_>, file: &Handle, fault: &FileFault) -> Result<()> {
        let run = (fault.address / PAGE) % PAGES_AROUND;
        let around = fault.index.saturating_sub(run).max(fault.shown.start)
            ..(fault.index + PAGES_AROUND - run).min(fault.shown.end);
        // Pages of a writable region are mostly about to be written, which would only replace them.
        let around = if fault.access.write { 0..0 } else { around };
        let mut pages = SmallVec::<[(u64, Option<Page>); PAGES_AROUND as usize]>::new();
        context
            .pages_for_private_mapping(file, fault.index, around, |index, page| pages.push((index, page)))?;

        let mut layout = self.layout.lock();
        if layout.version != fault.version {
            return Ok(());
        }
        for (index, page) in pages.drain(..) {
            let address = fault.address.wrapping_add(index.wrapping_sub(fault.index).wrapping_mul(PAGE));
            if !layout.table.is_mapped(address) {
                let page = match page {
                    Some(page) if fault.write => page.duplicate()?,
                    Some(page) => page,
                    None => Page::zeroed()?,
                };
                layout.table.map(address, page, Access { write: fault.write, ..fault.access })?;
            }
        }
        Ok(())
    }

    fn map_shared(&self, context: &Context<'_>, file: &Arc<SharedFile>, fault: &FileFault) -> Result<()> {
        let mapper = Arc::downgrade(file) as Weak<dyn Mapper>;
        let install = |page| {
            let mut layout = self.layout.lock();
            if layout.version != fault.version {
                return Ok(());
            }
            layout
                .table
                .map(fault.address, page, Access { write: fault.write, ..fault.access })
                .map_err(no_memory)
        };
        Ok(context.map_shared(&file.handle, fault.index, fault.write, &mapper, install)?)
    }

    /// The page that is mapped at `address` now.
    pub fn page_at(&self, address: u64) -> Option<Page> {
        self.layout.lock().table.get(address).map(|(page, _)| page)
    }

    /// Puts a page that the kernel has filled into a private, writable region.
    pub fn install(&self, address: u64, page: Page) -> crate::Result<()> {
        let mut layout = self.layout.lock();
        let (_, &Region { access, .. }) = layout.region_at(address).ok_or(Errno::EFAULT)?;
        layout.table.map(address, page, access).map_err(no_memory)
    }
}

impl Layout {
    #[cold]
    fn grow_stack(&mut self, address: u64, limit: u64) -> Result<()> {
        let (&start, above) = self.regions.range(address..).next().ok_or(FaultError::Unmapped)?;
        let below = self.regions.range(..address).next_back().map_or(0, |(_, region)| region.end);
        let floor =
            (below + STACK_GAP).max(self.landmarks.stack_top.saturating_sub(limit)).next_multiple_of(PAGE);
        if !matches!(above.backing, Backing::Stack) || address < floor {
            return Err(FaultError::Unmapped);
        }
        let new_start = address.saturating_sub(STACK_STEP).max(floor);
        if let Some(stack) = self.regions.remove(&start) {
            self.regions.insert(new_start, stack);
            self.size += start - new_start;
        }
        Ok(())
    }
}
