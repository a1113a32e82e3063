//! Persistent memory that keeps every store. The tests of `fs-pmem` have the kind that loses some.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use escrow_fs_api::{PersistentMemory, Timestamp};
use escrow_fs_pmem::{Options, Pmem, format};
use escrow_vfs::Source;

pub struct Memory(Mutex<Vec<u8>>);

impl Memory {
    pub fn format(bytes: usize) -> Arc<Self> {
        let memory = Self(Mutex::new(vec![0; bytes]));
        format(&memory, [1; 16], Timestamp::default()).unwrap();
        Arc::new(memory)
    }

    /// As a power cut at this moment could leave it.
    pub fn copy(&self) -> Arc<Self> {
        Arc::new(Self(Mutex::new(self.0.lock().unwrap().clone())))
    }

    /// A mount checks the whole file system.
    pub fn source(self: &Arc<Self>) -> Source {
        let options = Options { cpus: 4, ..Options::default() };
        Source::Disk(Arc::new(Pmem::mount(self.clone(), options).unwrap()), Default::default())
    }
}

impl PersistentMemory for Memory {
    fn size(&self) -> u64 {
        self.0.lock().unwrap().len() as u64
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        into.copy_from_slice(&self.0.lock().unwrap()[offset as usize..][..into.len()]);
    }

    fn write(&self, offset: u64, from: &[u8]) {
        self.0.lock().unwrap()[offset as usize..][..from.len()].copy_from_slice(from);
    }

    fn flush(&self, _: Range<u64>) {}

    fn fence(&self) {}
}
