//! A device that refuses writes until it is told otherwise.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Transfer};

use crate::Result;

/// It passes for writable meanwhile, so it shows whether a writable mount would have to write.
pub struct WriteGate {
    device: Arc<dyn BlockDevice>,
    is_open: AtomicBool,
}

impl WriteGate {
    pub fn shut(device: Arc<dyn BlockDevice>) -> Arc<Self> {
        Arc::new(Self { device, is_open: AtomicBool::new(false) })
    }

    pub fn open(&self) {
        self.is_open.store(true, SeqCst);
    }
}

impl BlockDevice for WriteGate {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn is_read_only(&self) -> bool {
        self.device.is_read_only()
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.device.read(transfers)
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        if self.is_open.load(SeqCst) { self.device.write(transfers) } else { Err(Errno::EROFS) }
    }

    fn flush(&self) -> Result<()> {
        self.device.flush()
    }
}
