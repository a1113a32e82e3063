//! A file as the medium of a block device.
//!
//! The file system on that device reads and writes here with its own locks held, perhaps for reclaim. So nothing here
//! reclaims, waits for a transaction, or writes back any file system but the file's own. It sees what is committed.

use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Transfer;
use escrow_sync::{PAGE_SIZE, Page, cond_resched, lockdep, memory};
use escrow_txn::Party;

use super::content::Located;
use super::{Allocation, At, Incoming, PAGE, pages_of, part_of};
use crate::writeback::THROTTLED;
use crate::{Context, Credentials, Handle, Result, Vfs};

const PAGES_PER_STEP: usize = 32;

/// What is known of a page without asking the disk.
enum Found {
    /// `None` is a hole.
    InMemory(Option<Page>),
    /// With the generation of the cache.
    OnDisk(u64),
    Staged,
}

fn steps(transfers: &[Transfer]) -> impl Iterator<Item = &[Transfer]> {
    transfers.chunk_by(Transfer::precedes).flat_map(|run| run.chunks(PAGES_PER_STEP))
}

fn find(file: &Handle, index: u64) -> Found {
    file.content.view(None, |content, shadow| match content.locate(shadow, index) {
        Located::Memory(page) => Found::InMemory(Some(page.clone())),
        Located::Hole => Found::InMemory(None),
        Located::Disk => Found::OnDisk(content.generation),
        Located::Staged(_) => Found::Staged,
    })
}

/// Reads pages from the disk, past the cache, and says whether those were the file's throughout.
fn read_stored(file: &Handle, first: u64, pages: &[Page]) -> Result<bool> {
    let Found::OnDisk(generation) = find(file, first) else { return Ok(false) };
    let is_stored = |index| matches!(find(file, index), Found::OnDisk(now) if now == generation);
    let are_stored = || (first..first + pages.len() as u64).all(is_stored);
    Ok(are_stored() && file.sb.fs.read_pages(file.ino, first, pages).map(|()| are_stored())?)
}

impl Vfs {
    /// For work that the kernel does on behalf of a device. It aborts any transaction in its way.
    pub fn as_device<'a>(&'a self, root: &'a Handle) -> Context<'a> {
        Context {
            vfs: self,
            party: Party::DEVICE,
            credentials: Credentials { capabilities: Capabilities::all(), ..Credentials::default() },
            root,
            vfs_tx: None,
            live: false,
            confinement: Default::default(),
        }
    }

    /// The disk starts `offset` into the file. Past the file's end it is zeros.
    pub fn read_backing(&self, file: &Handle, offset: u64, transfers: &[Transfer]) -> Result<()> {
        let read_step = |step: &[Transfer]| {
            cond_resched();
            let start = offset + step[0].disk_offset;
            if start.is_multiple_of(PAGE) && step.iter().all(|transfer| transfer.range.len() == PAGE_SIZE) {
                let pages: Vec<_> = step.iter().map(|transfer| transfer.page.clone()).collect();
                if read_stored(file, start / PAGE, &pages)? {
                    return Ok(());
                }
            }
            step.iter().try_for_each(|transfer| self.read_transfer(file, offset, transfer))
        };
        lockdep::in_lower_layer(|| steps(transfers).try_for_each(read_step))
    }

    fn read_transfer(&self, file: &Handle, offset: u64, transfer: &Transfer) -> Result<()> {
        let (start, mut at) = (offset + transfer.disk_offset, transfer.range.start);
        let bytes = start..start + transfer.range.len() as u64;
        for index in pages_of(&bytes) {
            let part = part_of(index, &bytes);
            match self.committed_page(file, index)? {
                Some(page) => transfer.page.copy_from(at, &page, part.clone()),
                None => transfer.page.zero(at..at + part.len()),
            }
            at += part.len();
        }
        Ok(())
    }

    fn committed_page(&self, file: &Handle, index: u64) -> Result<Option<Page>> {
        let mut loaded = Vec::new();
        loop {
            match find(file, index) {
                Found::InMemory(page) => return Ok(page),
                Found::Staged => self.as_device(file).load(file, index, &mut loaded)?,
                Found::OnDisk(_) => {
                    let page = Page::unfilled().map_err(|_| Errno::ENOMEM)?;
                    if read_stored(file, index, core::slice::from_ref(&page))? {
                        return Ok(Some(page));
                    }
                }
            }
        }
    }

    pub fn write_backing(&self, file: &Handle, offset: u64, transfers: &[Transfer]) -> Result<()> {
        steps(transfers).try_for_each(|step| {
            let start = offset + step[0].disk_offset;
            self.change_backing(file, |context| {
                let data = memory::with_reserve(|| Incoming::of_transfers(start, step));
                let data = data.map_err(|_| Errno::ENOMEM)?;
                let is_whole = context.write(file, At::Offset(start), false, &data)? == data.len();
                if is_whole { Ok(()) } else { Err(Errno::ENOMEM) }
            })
        })
    }

    /// Makes `bytes` a hole.
    pub fn discard_backing(&self, file: &Handle, bytes: Range<u64>) -> Result<()> {
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        self.change_backing(file, |context| context.allocate(file, Allocation::PunchHole, offset, len))
    }

    pub fn flush_backing(&self, file: &Handle) -> Result<()> {
        if !file.sb.is_volatile() {
            lockdep::in_lower_layer(|| self.sync_file_system(&file.sb));
        }
        file.sb.health()
    }

    /// The change may draw on the reserves, since the next one gives that back if memory is short. A file in memory
    /// could give nothing back, so it may not.
    fn change_backing(&self, file: &Handle, change: impl Fn(&Context<'_>) -> Result<()>) -> Result<()> {
        let (sb, context) = (&file.sb, self.as_device(file));
        let is_short = || memory::without_reserve(|| memory::require(PAGES_PER_STEP * PAGE_SIZE).is_err());
        let evict = || self.evict_pages(memory::total() / PAGE_SIZE / 16);
        let make_room = || {
            if !sb.is_volatile() {
                self.write_back(sb);
            }
            evict();
        };
        lockdep::in_lower_layer(|| {
            if is_short() && (evict(), is_short()).1 {
                make_room();
            }
            let mut has_failed = false;
            loop {
                cond_resched();
                let outcome = match sb.is_volatile() {
                    true => memory::without_reserve(|| change(&context)),
                    false => memory::with_reserve(|| change(&context)),
                };
                match outcome {
                    Err(THROTTLED) => {}
                    Err(Errno::ENOSPC | Errno::ENOMEM) if !has_failed => has_failed = true,
                    outcome => return outcome,
                }
                make_room();
            }
        })
    }
}
