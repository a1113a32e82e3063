//! Counts of a device's requests.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_fs_api::{SECTOR_SIZE, Transfer};
use escrow_hal::time;

use super::Bdev;

const NANOS_PER_MILLI: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Read,
    Write,
}

#[derive(Default)]
pub(super) struct DiskStats {
    /// Requests, sectors and nanoseconds, in each direction.
    totals: [[AtomicU64; 3]; 2],
    in_flight: AtomicU64,
    busy_nanos: AtomicU64,
    /// `busy_nanos` has counted up to this time.
    busy_until: AtomicU64,
}

impl DiskStats {
    pub fn count<R>(&self, direction: Direction, transfers: &[Transfer], request: impl FnOnce() -> R) -> R {
        let start = time::now();
        self.in_flight.fetch_add(1, Relaxed);
        let result = request();
        self.in_flight.fetch_sub(1, Relaxed);
        let end = time::now();
        let sectors = transfers.iter().map(|transfer| (transfer.range.len() / SECTOR_SIZE) as u64).sum();
        for (total, more) in
            self.totals[direction as usize].iter().zip([1, sectors, end.saturating_sub(start)])
        {
            total.fetch_add(more, Relaxed);
        }
        let counted = self.busy_until.fetch_max(end, Relaxed);
        self.busy_nanos.fetch_add(end.saturating_sub(start.max(counted)), Relaxed);
        result
    }
}

impl Bdev {
    /// The first fields of Linux's `/sys/block/NAME/stat`. No requests are merged.
    pub fn stat(&self) -> [u64; 11] {
        let DiskStats { totals, in_flight, busy_nanos, .. } = &self.stats;
        let millis = |nanos: &AtomicU64| nanos.load(Relaxed).div_ceil(NANOS_PER_MILLI);
        let [[reads, read, reading], [writes, written, writing]] = totals
            .each_ref()
            .map(|[requests, sectors, nanos]| [requests.load(Relaxed), sectors.load(Relaxed), millis(nanos)]);
        let (in_flight, busy) = (in_flight.load(Relaxed), millis(busy_nanos));
        [reads, 0, read, reading, writes, 0, written, writing, in_flight, busy, reading + writing]
    }
}
