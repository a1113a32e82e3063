//! virtio-blk. Each run of neighbouring transfers is one request, straight to or from its pages.

use alloc::vec::Vec;
use core::ptr;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Result, SECTOR_SIZE, Transfer};
use escrow_sync::PAGE_SIZE;
use zerocopy::{Immutable, IntoBytes};

use super::requests::Requests;
use super::ring::Chain;
use super::virtio::{Setup, SetupError};

const RING_SIZE: usize = 128;

const HAS_SEGMENT_LIMIT: u64 = 1 << 2;
const IS_READ_ONLY: u64 = 1 << 5;
const HAS_WRITE_CACHE: u64 = 1 << 9;

const CAPACITY_AT: usize = 0;
const SEGMENT_LIMIT_AT: usize = 12;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;
const SUCCEEDED: u8 = 0;

/// Aligned so that it lies within one page, and takes one segment.
#[derive(IntoBytes, Immutable)]
#[repr(C, align(16))]
struct Header {
    operation: u32,
    reserved: u32,
    sector: u64,
}

struct Request<'a> {
    header: Header,
    transfers: &'a [Transfer],
    status: u8,
}

pub struct Disk {
    requests: Requests<RING_SIZE>,
    size: u64,
    features: u64,
    transfers_per_request: usize,
}

impl<'a> Request<'a> {
    fn new(operation: u32, transfers: &'a [Transfer]) -> Self {
        let sector = transfers.first().map_or(0, |first| first.disk_offset / SECTOR_SIZE as u64);
        Self { header: Header { operation, reserved: 0, sector }, transfers, status: !SUCCEEDED }
    }

    fn chain(&mut self) -> Chain {
        let mut chain = Chain::default().device_reads(self.header.as_bytes());
        for Transfer { page, range, .. } in self.transfers {
            let bytes = ptr::slice_from_raw_parts_mut(page.span(range.start, range.len()), range.len());
            chain = if self.header.operation == READ {
                chain.device_writes(bytes)
            } else {
                chain.device_reads(bytes)
            };
        }
        chain.device_writes(self.status.as_mut_bytes())
    }
}

impl Disk {
    pub fn new(mut setup: Setup) -> core::result::Result<Self, SetupError> {
        let features = setup.negotiate(HAS_SEGMENT_LIMIT | IS_READ_ONLY | HAS_WRITE_CACHE)?;
        let [low, high] = [setup.config::<u32>(CAPACITY_AT)?, setup.config(CAPACITY_AT + 4)?].map(u64::from);
        // The header and the status take a segment each.
        let mut transfers_per_request = RING_SIZE - 2;
        if features & HAS_SEGMENT_LIMIT != 0 {
            transfers_per_request = (setup.config::<u32>(SEGMENT_LIMIT_AT)? as usize).clamp(1, RING_SIZE - 2);
        }
        let requests = Requests::new(setup.ring(0)?, setup.finish());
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
        let runs =
            transfers.chunk_by(|this, next| this.disk_offset + this.range.len() as u64 == next.disk_offset);
        let parts = runs.flat_map(|run| run.chunks(self.transfers_per_request));
        self.run(&mut parts.map(|part| Request::new(operation, part)).collect::<Vec<_>>())
    }

    fn run(&self, requests: &mut [Request]) -> Result<()> {
        // SAFETY: the requests and their pages are borrowed until the device is done.
        unsafe { self.requests.run(requests.iter_mut().map(Request::chain)) };
        if requests.iter().all(|request| request.status == SUCCEEDED) { Ok(()) } else { Err(Errno::EIO) }
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_read_only(&self) -> bool {
        self.features & IS_READ_ONLY != 0
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.transfer(READ, transfers)
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.transfer(WRITE, transfers)
    }

    fn flush(&self) -> Result<()> {
        // Without a cache, a write is durable when it returns.
        if self.features & HAS_WRITE_CACHE == 0 { Ok(()) } else { self.run(&mut [Request::new(FLUSH, &[])]) }
    }
}
