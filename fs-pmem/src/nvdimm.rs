//! The device, as the file system uses it: each store is flushed at once, and each fence says what it is for.

use alloc::sync::Arc;

use escrow_fs_api::PersistentMemory;
use escrow_sync::Page;

use crate::error::Result;
use crate::format;

/// What a fence makes durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fence {
    /// Data and entries, before anything commits them.
    Entries,
    /// The journal's word, before any entry of its transaction is marked.
    Journal,
    /// Marks, before the commit returns and the journal moves on.
    Marks,
    /// New pages of a log, before anything points to them.
    LogPages,
    /// The pointer to a new page, before another thread commits an entry in it.
    NextPage,
    /// The table's word for a log that is cleaned or freed, before its old pages are used again.
    Head,
    /// The clean-unmount word, or its absence, and the repairs of a recovery, before anything else is written.
    Mount,
}

pub struct Nvdimm {
    pub device: Arc<dyn PersistentMemory>,
    pub omitted: Option<Fence>,
}

impl Nvdimm {
    pub fn new(device: Arc<dyn PersistentMemory>) -> Self {
        Self { device, omitted: None }
    }

    pub fn word(&self, offset: u64, damage: &'static str) -> Result<u32> {
        let mut stored = [0; 8];
        self.device.read(offset, &mut stored);
        format::value(offset, stored, damage)
    }

    pub fn put_word(&self, offset: u64, value: u32) {
        self.device.write_word(offset, format::word(offset, value));
        self.device.flush(offset..offset + 8);
    }

    pub fn put(&self, offset: u64, bytes: &[u8]) {
        self.device.write(offset, bytes);
        self.device.flush(offset..offset + bytes.len() as u64);
    }

    pub fn put_page(&self, offset: u64, page: &Page, len: usize) {
        self.device.write_page(offset, page, len);
        self.device.flush(offset..offset + len as u64);
    }

    pub fn fence(&self, fence: Fence) {
        if self.omitted != Some(fence) {
            self.device.fence();
        }
    }
}
