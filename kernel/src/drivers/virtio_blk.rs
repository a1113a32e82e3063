//! virtio-blk. Each run of neighbouring transfers is one request, straight to or from its pages.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Result, SECTOR_SIZE, Transfer};
use escrow_hal::io::{DmaBuffer, DmaSlice};
use escrow_sync::PAGE_SIZE;

use super::virtio::{Chain, ProbeError, Request, RequestQueue, VirtioPci};

const QUEUE_SIZE: usize = 128;

const F_SEG_MAX: u64 = 1 << 2;
const F_RO: u64 = 1 << 5;
const F_FLUSH: u64 = 1 << 9;

const CAPACITY_AT: usize = 0;
const SEG_MAX_AT: usize = 12;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;
const SUCCEEDED: u8 = 0;

// A request's header starts with the operation. The status follows it in the same buffer.
const SECTOR_AT: usize = 8;
const STATUS_AT: usize = 16;

struct BlockRequest {
    operation: u32,
    header: DmaBuffer,
    transfers: Vec<Transfer>,
}

pub struct VirtioBlk {
    requests: RequestQueue<BlockRequest>,
    size: u64,
    features: u64,
    transfers_per_request: usize,
}

impl BlockRequest {
    fn new(operation: u32, transfers: &[Transfer]) -> Self {
        let mut header = DmaBuffer::new(STATUS_AT + 1);
        header.write_once(0, operation);
        header.write_once(
            SECTOR_AT,
            transfers.first().map_or(0, |first| first.disk_offset / SECTOR_SIZE as u64),
        );
        header.write_once(STATUS_AT, !SUCCEEDED);
        Self { operation, header, transfers: transfers.to_vec() }
    }
}

impl Request for BlockRequest {
    fn lend<'a>(&'a self, chain: &mut Chain<'a>) {
        chain.device_reads(self.header.slice(0..STATUS_AT));
        for Transfer { page, range, .. } in &self.transfers {
            let bytes = DmaSlice::of_page(page, range.clone());
            if self.operation == READ { chain.device_writes(bytes) } else { chain.device_reads(bytes) }
        }
        chain.device_writes(self.header.slice(STATUS_AT..STATUS_AT + 1));
    }
}

impl VirtioBlk {
    pub fn probe(mut transport: VirtioPci) -> core::result::Result<Self, ProbeError> {
        let features = transport.negotiate(F_SEG_MAX | F_RO | F_FLUSH)?;
        let [low, high] =
            [transport.config::<u32>(CAPACITY_AT)?, transport.config(CAPACITY_AT + 4)?].map(u64::from);
        // The header and the status take a segment each.
        let mut transfers_per_request = QUEUE_SIZE - 2;
        if features & F_SEG_MAX != 0 {
            transfers_per_request = (transport.config::<u32>(SEG_MAX_AT)? as usize).clamp(1, QUEUE_SIZE - 2);
        }
        let requests = RequestQueue::new(transport.queue(0, QUEUE_SIZE)?, transport.start());
        let size = (high << 32 | low).saturating_mul(SECTOR_SIZE as u64);
        Ok(Self { requests, size, features, transfers_per_request })
    }

    fn is_valid(&self, Transfer { disk_offset, range, .. }: &Transfer) -> bool {
        !range.is_empty()
            && range.end <= PAGE_SIZE
            && range.len().is_multiple_of(SECTOR_SIZE)
            && disk_offset.is_multiple_of(SECTOR_SIZE as u64)
            && range.len() as u64 <= self.size.saturating_sub(*disk_offset)
    }

    fn transfer(&self, operation: u32, transfers: &[Transfer]) -> Result<()> {
        if !transfers.iter().all(|transfer| self.is_valid(transfer)) {
            return Err(Errno::EIO);
        }
        let runs = transfers.chunk_by(Transfer::precedes);
        let parts = runs.flat_map(|run| run.chunks(self.transfers_per_request));
        self.run(parts.map(|part| BlockRequest::new(operation, part)))
    }

    fn run(&self, requests: impl IntoIterator<Item = BlockRequest>) -> Result<()> {
        let mut all_succeeded = true;
        self.requests
            .run(requests, |done, _| all_succeeded &= done.header.read_once::<u8>(STATUS_AT) == SUCCEEDED);
        if all_succeeded { Ok(()) } else { Err(Errno::EIO) }
    }
}

impl BlockDevice for VirtioBlk {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_read_only(&self) -> bool {
        self.features & F_RO != 0
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.transfer(READ, transfers)
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.transfer(WRITE, transfers)
    }

    fn flush(&self) -> Result<()> {
        // Without a cache, a write is durable when it returns.
        if self.features & F_FLUSH == 0 { Ok(()) } else { self.run([BlockRequest::new(FLUSH, &[])]) }
    }
}
