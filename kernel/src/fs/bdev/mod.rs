//! An open block device. It has no cache: each read and write goes to the device.
//!
//! A transaction reads the device as it is, and cannot change it.

mod ioctl;
pub mod loop_ioctl;
pub mod nodes;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, SECTOR_SIZE, Transfer};
use escrow_sync::{Mutex, PAGE_SIZE, Page};
use escrow_txn::{Actor, Var};
use escrow_vfs::{Allocation, Handle, Whence};

use crate::block::{self, Bdev, Claim, LOOP_MAJOR, Purpose, loop_device};
use crate::file::{FileOps, Io, OpenFlags};
use crate::mm::{PAGE, reclaim};
use crate::process::Caller;
use crate::{Result, system, tx};

const SECTOR: u64 = SECTOR_SIZE as u64;
/// The most that one request moves.
const STEP: u64 = 64 * PAGE;

struct BlockFile {
    claim: Claim,
    flags: OpenFlags,
    position: Var<u64>,
}

pub fn open(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if node.device.major == LOOP_MAJOR && caller.tx().is_none() {
        // As on Linux, a node that was made by hand brings its loop device into being.
        _ = loop_device::add(Some(node.device.minor));
    }
    let purpose = if flags.contains(OpenFlags::EXCLUSIVE) { Purpose::Exclusive } else { Purpose::Open };
    let claim = block::lookup(node.device)?.claim(purpose)?;
    Ok(Box::new(BlockFile { claim, flags, position: Var::new("a device's offset", caller.tx_id(), 0) }))
}

/// Lets a call change a device, unless it is part of a transaction.
fn permit_change(caller: &Caller, actor: Actor<'_>) -> Result<()> {
    actor.tx().map_or(Ok(()), |_| tx::permit_unsupported(caller, "a change to a block device"))
}

/// Pages for the sectors that `bytes` touches, and the part of each that `bytes` covers.
fn transfers_for(bytes: &Range<u64>) -> Result<(Vec<Transfer>, Vec<Range<usize>>)> {
    let transfer = |start: u64| {
        let part = bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(PAGE) as usize;
        let range = part.start - part.start % SECTOR_SIZE..part.end.next_multiple_of(SECTOR_SIZE);
        let page = Page::unfilled().map_err(|_| Errno::ENOMEM)?;
        Ok((Transfer { disk_offset: start + range.start as u64, page, range }, part))
    };
    (bytes.start - bytes.start % PAGE..bytes.end).step_by(PAGE_SIZE).map(transfer).collect()
}

impl BlockFile {
    fn device(&self) -> &Arc<Bdev> {
        &self.claim.device
    }

    /// The next bytes of a read or write. There are none at the end of the device.
    fn next_step(&self, io: &Io<'_, '_>) -> Range<u64> {
        reclaim::if_short(io.caller);
        let start = match io.offset {
            Some(offset) => offset + io.buffer.done() as u64,
            None => self.position.glance(io.tx()),
        };
        let len = (io.buffer.remaining() as u64).min(STEP - start % PAGE);
        start..start + len.min(self.device().size().saturating_sub(start))
    }

    fn advance(&self, io: &Io<'_, '_>, to: u64) -> Result<()> {
        if io.offset.is_some() { Ok(()) } else { self.seek(io.actor, Whence::Start, to as i64).map(drop) }
    }

    /// Runs `change`, which overwrites `bytes`. `EBUSY` if they belong to a mounted file system.
    fn overwrite(&self, bytes: &Range<u64>, change: impl FnOnce(&Bdev) -> Result<()>) -> Result<()> {
        let device = self.device();
        if device.is_read_only() {
            return Err(Errno::EPERM);
        }
        let _unmounted = device.claim_part(Purpose::Write, bytes.clone())?;
        change(device)?;
        device.note_dirty();
        if self.flags.contains(OpenFlags::DATA_SYNC) { device.flush() } else { Ok(()) }
    }

    /// Writes pages of which only `parts` are filled.
    fn write_parts(device: &Bdev, transfers: &[Transfer], parts: &[Range<usize>]) -> Result<()> {
        /// Or two writes to one sector could each put back the other's old bytes.
        static READ_MODIFY_WRITE: Mutex<()> = Mutex::new(());
        let mut only_one = None;
        for (transfer, part) in transfers.iter().zip(parts).filter(|(it, part)| it.range != **part) {
            only_one.get_or_insert_with(|| READ_MODIFY_WRITE.lock());
            let old = Transfer { page: Page::unfilled().map_err(|_| Errno::ENOMEM)?, ..transfer.clone() };
            device.read(core::slice::from_ref(&old))?;
            for edge in [old.range.start..part.start, part.end..old.range.end] {
                transfer.page.copy_from(edge.start, &old.page, edge);
            }
        }
        device.write(transfers)
    }

    /// Makes whole sectors zeros. Unless it `may_write`, that must take no writing.
    fn zero(&self, caller: &Caller, actor: Actor<'_>, [start, len]: [u64; 2], may_write: bool) -> Result<()> {
        if !self.flags.writes() {
            return Err(Errno::EBADF);
        }
        let is_valid =
            |end: &u64| len != 0 && *end <= self.device().size() && (start | len).is_multiple_of(SECTOR);
        let bytes = start..start.checked_add(len).filter(is_valid).ok_or(Errno::EINVAL)?;
        permit_change(caller, actor)?;
        let zero = if may_write { Bdev::write_zeros } else { Bdev::discard };
        self.overwrite(&bytes, |device| zero(device, bytes.clone()))
    }
}

impl FileOps for BlockFile {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        loop {
            let (bytes, before) = (self.next_step(io), io.buffer.done());
            if bytes.is_empty() || before != 0 && io.caller.is_dying() {
                return Ok(());
            }
            let (transfers, parts) = transfers_for(&bytes)?;
            self.device().read(&transfers)?;
            let copied = transfers
                .iter()
                .zip(parts)
                .try_for_each(|(it, part)| io.buffer.put_page(Some(&it.page), part));
            self.advance(io, bytes.start + (io.buffer.done() - before) as u64).and(copied)?;
        }
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (bytes, before) = (self.next_step(io), io.buffer.done());
        if bytes.is_empty() {
            return if io.buffer.remaining() == 0 { Ok(()) } else { Err(Errno::ENOSPC) };
        } else if before == 0 {
            permit_change(io.caller, io.actor)?;
        } else if io.caller.is_dying() {
            return Err(Errno::EINTR);
        }
        let (transfers, parts) = transfers_for(&bytes)?;
        let filled = transfers
            .iter()
            .zip(&parts)
            .try_for_each(|(it, part)| io.buffer.take_to_page(&it.page, part.clone()));
        filled
            .and_then(|()| self.overwrite(&bytes, |device| Self::write_parts(device, &transfers, &parts)))
            .inspect_err(|_| io.buffer.set_done(before))?;
        self.advance(io, bytes.end)
    }

    fn seek(&self, actor: Actor<'_>, whence: Whence, distance: i64) -> Result<u64> {
        let size = self.device().size();
        self.position.update(system::domain(), actor, |position| {
            let base = match whence {
                // It may lie past the end of a device that has shrunk.
                Whence::Current if distance == 0 => return Ok(*position),
                Whence::Start => 0,
                Whence::Current => *position,
                Whence::End => size,
                Whence::Data | Whence::Hole => return Err(Errno::EINVAL),
            };
            *position = base.checked_add_signed(distance).filter(|&to| to <= size).ok_or(Errno::EINVAL)?;
            Ok(*position)
        })
    }

    fn ioctl(&self, caller: &Caller, actor: Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        match self.device().number.major {
            LOOP_MAJOR if loop_ioctl::is_request(request) => {
                self.control_loop(caller, actor, request, argument)
            }
            _ => self.control(caller, actor, request, argument),
        }
        .map(|()| 0)
    }

    fn sync(&self) -> Result<()> {
        if self.device().size() == 0 { Ok(()) } else { self.device().flush() }
    }

    fn allocate(&self, caller: &Caller, actor: Actor<'_>, how: Allocation, bytes: Range<u64>) -> Result<()> {
        let len = bytes.end.min(self.device().size()).saturating_sub(bytes.start);
        match how {
            Allocation::ZeroRange { keeps_size: false } if bytes.end > self.device().size() => {
                Err(Errno::EINVAL)
            }
            Allocation::ZeroRange { .. } => self.zero(caller, actor, [bytes.start, len], true),
            Allocation::PunchHole => self.zero(caller, actor, [bytes.start, len], false),
            _ => Err(Errno::EOPNOTSUPP),
        }
    }
}
