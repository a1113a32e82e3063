//! Who uses which sectors. A mounted file system has its own to itself, since it caches them.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::Device;
use escrow_sync::SpinLock;

use super::{Bdev, overlap, registry};
use crate::{Result, system};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Open,
    /// Open with `O_EXCL`.
    Exclusive,
    Mount,
    /// One write by a program.
    Write,
}

impl Purpose {
    fn excludes(self, other: Self) -> bool {
        use Purpose::*;
        matches!((self, other), (Exclusive | Mount, Exclusive | Mount) | (Mount, Write) | (Write, Mount))
    }
}

pub(super) struct Record {
    pub device: Device,
    pub disk: Device,
    bytes: Range<u64>,
    pub purpose: Purpose,
}

pub(super) struct Claims {
    records: BTreeMap<u64, Record>,
    last_id: u64,
}

impl Claims {
    /// Those on the disk and on its partitions.
    pub fn on(&self, disk: &Bdev) -> impl Iterator<Item = &Record> {
        self.records.values().filter(|record| record.disk == disk.number)
    }
}

/// A device is removed only under this lock, and only if it has no claim.
pub(super) static CLAIMS: SpinLock<Claims> = SpinLock::new(Claims { records: BTreeMap::new(), last_id: 0 });

pub struct Claim {
    pub device: Arc<Bdev>,
    id: u64,
}

impl Bdev {
    pub fn claim(self: &Arc<Self>, purpose: Purpose) -> Result<Claim> {
        self.claim_part(purpose, 0..self.extent().end - self.extent().start)
    }

    /// `EBUSY` if another use rules it out. It may sleep.
    pub fn claim_part(self: &Arc<Self>, purpose: Purpose, bytes: Range<u64>) -> Result<Claim> {
        let start = self.extent().start;
        let bytes = start + bytes.start..start + bytes.end;
        let attempt = || {
            let (mut claims, disk) = (CLAIMS.lock(), self.disk());
            if !registry::is_listed(self) {
                return Err(Errno::ENXIO);
            } else if claims.on(disk).any(|it| it.purpose.excludes(purpose) && overlap(&it.bytes, &bytes)) {
                return Err(Errno::EBUSY);
            }
            claims.last_id += 1;
            let record = Record { device: self.number, disk: disk.number, bytes: bytes.clone(), purpose };
            let id = claims.last_id;
            claims.records.insert(id, record);
            Ok(Claim { device: self.clone(), id })
        };
        attempt().or_else(|_| {
            // A lazy unmount may have left a file system that nobody uses.
            system::vfs().close_unused();
            attempt()
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (mut claims, disk) = (CLAIMS.lock(), self.device.disk());
        claims.records.remove(&self.id);
        let detached = claims.on(disk).next().is_none().then(|| disk.autoclear());
        drop(claims);
        drop(detached);
    }
}
