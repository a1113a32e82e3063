//! Persistent memory as sectors, for programs that open its node.

use alloc::sync::Arc;
use alloc::vec;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, PersistentMemory, Transfer};

use crate::Result;

pub(super) struct Sectors(pub Arc<dyn PersistentMemory>);

impl Sectors {
    fn for_each(&self, transfers: &[Transfer], copy: impl Fn(&Transfer, &mut [u8])) -> Result<()> {
        transfers.iter().try_for_each(|transfer| {
            let fits = transfer.range.len() as u64 <= self.size().saturating_sub(transfer.disk_offset);
            fits.then(|| copy(transfer, &mut vec![0; transfer.range.len()])).ok_or(Errno::EIO)
        })
    }
}

impl BlockDevice for Sectors {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.for_each(transfers, |Transfer { disk_offset, page, range }, bytes| {
            self.0.read(*disk_offset, bytes);
            page.write(range.start, bytes);
        })
    }

    /// It is durable on return, since a fence covers only its own thread's flushes.
    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.for_each(transfers, |Transfer { disk_offset, page, range }, bytes| {
            page.read(range.start, bytes);
            self.0.write(*disk_offset, bytes);
            self.0.flush(*disk_offset..disk_offset + bytes.len() as u64);
            self.0.fence();
        })
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}
