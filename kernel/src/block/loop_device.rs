//! Loop devices: disks whose sectors are in a file. None exists until a program asks for one.

use alloc::format;
use alloc::sync::Arc;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Device, SECTOR_SIZE, Transfer};
use escrow_sync::{PAGE_SIZE, SpinLock};
use escrow_vfs::{Handle, Path};

use super::claim::CLAIMS;
use super::{Bdev, Event, Medium, Purpose, registry};
use crate::{Result, system};

pub const LOOP_MAJOR: u32 = 7;
const MAX_LOOP_DEVICES: u32 = 256;
/// A request goes down through each on one kernel stack.
const MAX_STACK_DEPTH: u8 = 2;

/// What a loop device is attached to, and how.
#[derive(Clone)]
pub struct LoopStatus {
    pub file: Handle,
    pub offset: u64,
    /// Zero for none.
    pub size_limit: u64,
    pub block_size: u32,
    pub read_only: bool,
    /// It detaches when its last user goes.
    pub autoclear: bool,
    pub partscan: bool,
    /// Kept for programs, which put the file's name there.
    pub name: [u8; 64],
}

pub(super) struct Attachment {
    status: LoopStatus,
    size: u64,
}

/// A request holds the attachment that it began with.
pub(super) struct Loop(SpinLock<Option<Arc<Attachment>>>);

fn number_of(index: u32) -> Device {
    Device { major: LOOP_MAJOR, minor: index }
}

fn create(index: u32) -> Result<Arc<Bdev>> {
    if index >= MAX_LOOP_DEVICES {
        return Err(Errno::EINVAL);
    } else if registry::lookup(number_of(index)).is_ok() {
        return Err(Errno::EEXIST);
    }
    let medium = Medium::Loop(Loop(SpinLock::new(None)));
    Ok(registry::add(Bdev::new(format!("loop{index}"), number_of(index), medium)))
}

/// With no `index` it takes the lowest that is unused.
pub fn add(index: Option<u32>) -> Result<Arc<Bdev>> {
    let unused = || (0..MAX_LOOP_DEVICES).find(|&index| registry::lookup(number_of(index)).is_err());
    registry::reconfigure(|| create(index.or_else(unused).ok_or(Errno::ENOSPC)?))
}

pub fn remove(index: u32) -> Result<()> {
    registry::reconfigure(|| {
        let (device, claims) =
            (registry::lookup(number_of(index)).map_err(|_| Errno::ENODEV)?, CLAIMS.lock());
        if device.attachment().is_some() || claims.on(&device).next().is_some() {
            return Err(Errno::EBUSY);
        }
        registry::remove(|known| known.number == device.number);
        Ok(())
    })
}

/// The first that exists and is attached to nothing.
pub fn find_free() -> Option<Arc<Bdev>> {
    let is_free = |it: &Arc<Bdev>| it.as_loop().is_ok() && it.attachment().is_none();
    registry::all().into_iter().filter(is_free).min_by_key(|it| it.number.minor)
}

impl Attachment {
    /// It takes the size that the file has now.
    fn new(status: LoopStatus) -> Result<Self> {
        let LoopStatus { file, offset, size_limit, block_size, partscan, .. } = &status;
        let is_sector =
            block_size.is_power_of_two() && (SECTOR_SIZE..=PAGE_SIZE).contains(&(*block_size as usize));
        if (offset | size_limit) > i64::MAX as u64 {
            return Err(Errno::EOVERFLOW);
        } else if !is_sector
            || *partscan && *block_size != SECTOR_SIZE as u32
            || file.sb.stack_depth() >= MAX_STACK_DEPTH
        {
            return Err(Errno::EINVAL);
        }
        let stat = system::vfs().as_device(file).stat(Path::of(file), false)?;
        let size = stat.attributes.size.saturating_sub(*offset);
        let size = if *size_limit == 0 { size } else { size.min(*size_limit) };
        Ok(Self { size: size - size % u64::from(*block_size), status })
    }
}

impl Bdev {
    fn as_loop(&self) -> Result<&Loop> {
        if let Medium::Loop(device) = &self.medium { Ok(device) } else { Err(Errno::ENOTTY) }
    }

    fn attachment(&self) -> Option<Arc<Attachment>> {
        self.as_loop().ok()?.0.lock().clone()
    }

    /// `None` unless it is a loop device that is attached.
    pub fn loop_status(&self) -> Option<LoopStatus> {
        self.attachment().map(|attachment| attachment.status.clone())
    }

    /// How many loop devices its requests go through.
    pub fn stack_depth(&self) -> u8 {
        self.disk().attachment().map_or(0, |attachment| attachment.status.file.sb.stack_depth() + 1)
    }

    /// The caller has it open, here and below.
    pub fn attach(self: &Arc<Self>, status: LoopStatus) -> Result<()> {
        registry::reconfigure(|| match self.attachment() {
            Some(_) => Err(Errno::EBUSY),
            None => self.install(None, status),
        })
    }

    /// It also takes the file's size anew.
    pub fn change_loop(self: &Arc<Self>, change: impl FnOnce(&mut LoopStatus) -> Result<()>) -> Result<()> {
        registry::reconfigure(|| {
            let old = self.attachment().ok_or(Errno::ENXIO)?;
            let mut status = old.status.clone();
            change(&mut status)?;
            self.install(Some(&old), status)
        })
    }

    fn install(self: &Arc<Self>, old: Option<&Attachment>, status: LoopStatus) -> Result<()> {
        let (device, new) = (self.as_loop()?, Arc::new(Attachment::new(status)?));
        let is_new_medium = old.is_none_or(|old| {
            !old.status.file.is_same_path(&new.status.file) || old.status.offset != new.status.offset
        });
        let claims = CLAIMS.lock();
        if is_new_medium && claims.on(self).any(|record| record.purpose == Purpose::Mount) {
            return Err(Errno::EBUSY);
        }
        let replaced = device.0.lock().replace(new.clone());
        drop(claims);
        drop(replaced);
        if is_new_medium {
            self.note_new_medium();
        }
        if is_new_medium || old.is_some_and(|old| old.size != new.size) {
            registry::note(self.clone(), Event::Change);
        }
        if new.status.partscan && (is_new_medium || old.is_some_and(|old| !old.status.partscan)) {
            // As on Linux, it is attached whatever its table holds.
            _ = self.scan();
        }
        Ok(())
    }

    /// If anyone else uses it, it detaches when the last has gone.
    pub fn detach(self: &Arc<Self>) -> Result<()> {
        system::vfs().close_unused();
        self.change_loop(|status| {
            status.autoclear = true;
            Ok(())
        })?;
        let _detached = registry::reconfigure(|| {
            let claims = CLAIMS.lock();
            let is_alone = claims.on(self).count() == 1;
            is_alone.then(|| self.autoclear())
        });
        Ok(())
    }

    /// For a disk that nobody uses, under the lock of the claims. Gives what to drop once that is released.
    pub(super) fn autoclear(&self) -> Option<Arc<Attachment>> {
        let detached = self.as_loop().ok()?.0.lock().take_if(|attachment| attachment.status.autoclear)?;
        registry::remove(|known| known.is_part_of(self));
        *self.table_error.lock() = None;
        self.set_write_protected(false);
        self.note_new_medium();
        registry::lookup(self.number).into_iter().for_each(|own| registry::note(own, Event::Change));
        Some(detached)
    }
}

impl Loop {
    /// Runs a request that reaches up to byte `end`.
    fn request(&self, end: u64, work: impl FnOnce(&LoopStatus) -> Result<()>) -> Result<()> {
        let attachment = self.0.lock().clone();
        work(&attachment.filter(|attachment| end <= attachment.size).ok_or(Errno::EIO)?.status)
    }

    pub(super) fn discard(&self, bytes: Range<u64>) -> Result<()> {
        self.request(bytes.end, |LoopStatus { file, offset, read_only, .. }| match read_only {
            true => Err(Errno::EPERM),
            false => system::vfs().discard_backing(file, offset + bytes.start..offset + bytes.end),
        })
    }
}

fn end_of(transfers: &[Transfer]) -> u64 {
    transfers.iter().map(|it| it.disk_offset.saturating_add(it.range.len() as u64)).max().unwrap_or(0)
}

/// The file's own errors would be taken for those of the file system on the device.
fn as_disk_error(_: Errno) -> Errno {
    Errno::EIO
}

impl BlockDevice for Loop {
    fn size(&self) -> u64 {
        self.0.lock().as_ref().map_or(0, |attachment| attachment.size)
    }

    fn is_read_only(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|attachment| attachment.status.read_only)
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.request(end_of(transfers), |on| system::vfs().read_backing(&on.file, on.offset, transfers))
            .map_err(|errno| if errno == Errno::ENOMEM { errno } else { as_disk_error(errno) })
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.request(end_of(transfers), |on| match on.read_only {
            true => Err(Errno::EIO),
            false => system::vfs().write_backing(&on.file, on.offset, transfers).map_err(as_disk_error),
        })
    }

    fn flush(&self) -> Result<()> {
        self.request(0, |on| if on.read_only { Ok(()) } else { system::vfs().flush_backing(&on.file) })
    }
}
