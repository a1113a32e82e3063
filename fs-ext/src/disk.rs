//! Reading and writing the device that holds the file system. No request leaves it.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_fs_api::{BlockDevice, Transfer};
use escrow_sync::{Page, cond_resched};

use crate::commit_memory;
use crate::error::{Result, ensure};

/// The most transfers in one request.
const BATCH: usize = 256;

#[derive(Clone, Copy)]
pub struct Disk<'a> {
    pub device: &'a dyn BlockDevice,
}

impl<'a> Disk<'a> {
    fn transfer(self, offset: u64, page: Page, range: Range<usize>) -> Result<Transfer> {
        ensure(
            offset.saturating_add(range.len() as u64) <= self.device.size(),
            "a block is past the end of the disk",
        )?;
        Ok(Transfer { disk_offset: offset, page, range })
    }

    /// Reads `len` bytes, at most a page, from each offset.
    pub fn read_each(self, offsets: impl Iterator<Item = u64>, len: usize) -> Result<Vec<Box<[u8]>>> {
        let transfers = offsets.map(|offset| self.transfer(offset, Page::unfilled()?, 0..len));
        let transfers = transfers.collect::<Result<Vec<_>>>()?;
        cond_resched();
        self.device.read(&transfers)?;
        let copy = |transfer: Transfer| {
            let mut bytes = vec![0; len].into_boxed_slice();
            transfer.page.read(0, &mut bytes);
            bytes
        };
        Ok(transfers.into_iter().map(copy).collect())
    }

    pub fn read_bytes(self, offset: u64, len: usize) -> Result<Box<[u8]>> {
        Ok(self.read_each([offset].into_iter(), len)?.remove(0))
    }

    pub fn write_bytes(self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut batch = self.writes();
        batch.push_bytes(offset, bytes)?;
        batch.submit()
    }

    pub fn flush(self) -> Result<()> {
        Ok(self.device.flush()?)
    }

    pub fn reads(self) -> Batch<'a> {
        Batch { disk: self, transfers: Vec::new(), own_pages: 0, writing: false }
    }

    pub fn writes(self) -> Batch<'a> {
        Batch { disk: self, transfers: Vec::new(), own_pages: 0, writing: true }
    }
}

/// Transfers gathered into large requests. They are all done only once `submit` returns.
pub struct Batch<'a> {
    disk: Disk<'a>,
    transfers: Vec<Transfer>,
    /// Those of the transfers that nothing else keeps in memory.
    own_pages: usize,
    writing: bool,
}

impl Batch<'_> {
    pub fn push(&mut self, offset: u64, page: &Page, range: Range<usize>) -> Result<()> {
        let next = self.disk.transfer(offset, page.clone(), range)?;
        if let Some(last) = self.transfers.last_mut()
            && last.page.is_same(page)
            && last.range.end == next.range.start
            && last.disk_offset + last.range.len() as u64 == next.disk_offset
        {
            last.range.end = next.range.end;
            return Ok(());
        }
        if self.transfers.len() == BATCH {
            self.submit()?;
        }
        self.transfers.push(next);
        Ok(())
    }

    pub fn push_bytes(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.push_filled(offset, bytes.len(), |page| page.write(0, bytes))
    }

    /// Adds the first `len` bytes of a new page.
    pub fn push_filled(&mut self, offset: u64, len: usize, fill: impl FnOnce(&Page)) -> Result<()> {
        if self.own_pages >= commit_memory::batch_pages() {
            self.submit()?;
        }
        cond_resched();
        let page = Page::unfilled()?;
        fill(&page);
        self.push(offset, &page, 0..len)?;
        self.own_pages += 1;
        Ok(())
    }

    pub fn submit(&mut self) -> Result<()> {
        if self.transfers.is_empty() {
            return Ok(());
        }
        self.transfers.sort_unstable_by_key(|transfer| transfer.disk_offset);
        let apart =
            |pair: &[Transfer]| pair[0].disk_offset + pair[0].range.len() as u64 <= pair[1].disk_offset;
        ensure(self.transfers.windows(2).all(apart), "a block is used twice")?;
        match self.writing {
            true => self.disk.device.write(&self.transfers)?,
            false => self.disk.device.read(&self.transfers)?,
        }
        self.transfers.clear();
        self.own_pages = 0;
        cond_resched();
        Ok(())
    }
}
