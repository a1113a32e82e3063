//! Block devices by name and number: disks, loop devices, their partitions, and persistent memory.
//!
//! Nothing here is versioned. A transaction sees the devices as they are, and cannot change them.

mod claim;
pub mod loop_device;
mod partitions;
mod pmem;
mod registry;
mod stat;
mod write_gate;

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64};

pub use claim::{Claim, Purpose};
use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Device, PersistentMemory, SECTOR_SIZE, Transfer};
use escrow_sync::{PAGE_SIZE, Page, SpinLock, cond_resched};
pub use loop_device::LOOP_MAJOR;
pub use registry::{Event, all, listen, lookup};
pub use write_gate::WriteGate;

use self::loop_device::Loop;
use self::stat::{Direction, DiskStats};
use crate::Result;
use crate::drivers::Devices;

const VIRTBLK_MAJOR: u32 = 254;
/// The first is the whole disk's.
const MINORS_PER_DISK: u32 = 16;

type Partition = escrow_block::Partition<Arc<Bdev>>;

/// What a node in `/dev` stands for.
pub struct Bdev {
    pub name: String,
    pub number: Device,
    medium: Medium,
    /// Why its partition table could not be read.
    table_error: SpinLock<Option<Errno>>,
    /// By `BLKROSET`. It stops programs and new mounts, and not a file system that is mounted.
    write_protected: AtomicBool,
    /// Written to since the last flush.
    is_dirty: AtomicBool,
    sequence: AtomicU64,
    stats: DiskStats,
}

enum Medium {
    Disk(Arc<dyn BlockDevice>),
    Loop(Loop),
    Partition(Partition),
    Pmem(pmem::Sectors),
}

pub fn register(devices: &Devices) {
    for (index, memory) in devices.persistent_memory.iter().enumerate() {
        let medium = Medium::Pmem(pmem::Sectors(memory.clone()));
        registry::add(Bdev::new(format!("pmem{index}"), registry::free_extended_number(), medium));
    }
    for ((disk, letter), index) in devices.disks.iter().zip('a'..='z').zip(0..) {
        let number = Device { major: VIRTBLK_MAJOR, minor: index * MINORS_PER_DISK };
        // A mount hears of the error.
        _ = registry::add(Bdev::new(format!("vd{letter}"), number, Medium::Disk(disk.clone()))).scan();
    }
    registry::announce();
}

/// Makes what programs have written to devices durable. It also tells of loop devices that have cleared themselves.
pub fn sync() {
    registry::announce();
    // A failure is for the writer's `fsync` to find. A loop device's file is written back with its file system.
    let disks = all().into_iter().filter(|it| matches!(it.medium, Medium::Disk(_)));
    disks.filter(|disk| disk.is_dirty.load(SeqCst)).for_each(|disk| _ = disk.flush());
}

impl Bdev {
    fn new(name: String, number: Device, medium: Medium) -> Self {
        let device = Self {
            name,
            number,
            medium,
            table_error: SpinLock::new(None),
            write_protected: AtomicBool::new(false),
            is_dirty: AtomicBool::new(false),
            sequence: AtomicU64::new(0),
            stats: DiskStats::default(),
        };
        if !matches!(device.medium, Medium::Partition(_)) {
            device.note_new_medium();
        }
        device
    }

    fn note_new_medium(&self) {
        static LAST: AtomicU64 = AtomicU64::new(0);
        self.sequence.store(LAST.fetch_add(1, Relaxed) + 1, Relaxed);
    }

    /// Linux's `diskseq`: a number that no other disk, and no other medium in this one, has had.
    pub fn sequence(&self) -> u64 {
        self.disk().sequence.load(Relaxed)
    }

    fn driver(&self) -> &dyn BlockDevice {
        match &self.medium {
            Medium::Disk(disk) => &**disk,
            Medium::Loop(device) => device,
            Medium::Partition(partition) => partition,
            Medium::Pmem(sectors) => sectors,
        }
    }

    /// Itself, unless it is a partition.
    pub fn disk(&self) -> &Self {
        if let Medium::Partition(partition) = &self.medium { partition.disk() } else { self }
    }

    /// Where it is on its disk.
    fn extent(&self) -> Range<u64> {
        if let Medium::Partition(partition) = &self.medium { partition.bytes() } else { 0..u64::MAX }
    }

    /// For a file system on sectors. `ENXIO` for persistent memory.
    pub fn sectors(self: &Arc<Self>) -> Result<Arc<dyn BlockDevice>> {
        if matches!(self.medium, Medium::Pmem(_)) { Err(Errno::ENXIO) } else { Ok(self.clone()) }
    }

    /// `ENXIO` for a disk.
    pub fn memory(&self) -> Result<Arc<dyn PersistentMemory>> {
        if let Medium::Pmem(sectors) = &self.medium { Ok(sectors.0.clone()) } else { Err(Errno::ENXIO) }
    }

    /// The size of a sector, as programs are told it.
    pub fn block_size(&self) -> u32 {
        self.disk().loop_status().map_or(SECTOR_SIZE as u32, |status| status.block_size)
    }

    /// Whether the two have any sector in common, and so must not both be mounted.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.disk().number == other.disk().number && overlap(&self.extent(), &other.extent())
    }

    pub fn set_write_protected(&self, is_on: bool) {
        self.write_protected.store(is_on, SeqCst);
    }

    /// Whether it has been made read-only from within this machine.
    pub fn is_write_protected(&self) -> bool {
        [self, self.disk()].iter().any(|it| it.write_protected.load(SeqCst))
            || self.disk().loop_status().is_some_and(|status| status.read_only)
    }

    /// Makes whole sectors read as zeros without writing them. `EOPNOTSUPP` if it cannot.
    pub fn discard(&self, bytes: Range<u64>) -> Result<()> {
        let (Medium::Loop(device), start) = (&self.disk().medium, self.extent().start) else {
            return Err(Errno::EOPNOTSUPP);
        };
        device.discard(start + bytes.start..start + bytes.end)
    }

    pub fn write_zeros(&self, bytes: Range<u64>) -> Result<()> {
        const STEP: u64 = 256 * PAGE_SIZE as u64;
        match self.discard(bytes.clone()) {
            Err(Errno::EOPNOTSUPP) => {}
            outcome => return outcome,
        }
        let page = Page::zeroed().map_err(|_| Errno::ENOMEM)?;
        let zeros = |disk_offset: u64| {
            let len = (bytes.end - disk_offset).min(PAGE_SIZE as u64) as usize;
            Transfer { disk_offset, page: page.clone(), range: 0..len }
        };
        bytes.clone().step_by(STEP as usize).try_for_each(|start| {
            cond_resched();
            self.write(
                &(start..bytes.end.min(start + STEP)).step_by(PAGE_SIZE).map(zeros).collect::<Vec<_>>(),
            )
        })
    }

    /// A program has written to it, so `sync` must flush it.
    pub fn note_dirty(&self) {
        self.disk().is_dirty.store(true, SeqCst);
    }
}

fn overlap(this: &Range<u64>, that: &Range<u64>) -> bool {
    this.start < that.end && that.start < this.end
}

impl BlockDevice for Bdev {
    fn size(&self) -> u64 {
        self.driver().size()
    }

    fn is_read_only(&self) -> bool {
        self.write_protected.load(SeqCst) || self.driver().is_read_only()
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.stats.count(Direction::Read, transfers, || self.driver().read(transfers))
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.stats.count(Direction::Write, transfers, || self.driver().write(transfers))
    }

    fn flush(&self) -> Result<()> {
        self.is_dirty.store(false, SeqCst);
        self.driver().flush()
    }
}
