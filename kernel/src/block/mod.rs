//! Block devices by name and number: disks, their partitions, and persistent memory.
//!
//! Programs cannot write to a block device, so the partition tables are read once, at boot.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Device, PersistentMemory};
use spin::Once;

use crate::Result;
use crate::drivers::Devices;

const VIRTBLK_MAJOR: u32 = 254;
/// The first is the whole disk's.
const MINORS_PER_DISK: u32 = 16;
/// For persistent memory, and then for the partitions that their disks have no minor for.
const EXTENDED_MAJOR: u32 = 259;

type Partition = escrow_block::Partition<Arc<dyn BlockDevice>>;

/// Says whether a device holds one kind of file system.
pub type Probe = fn(&dyn BlockDevice) -> Result<bool>;

/// What a node in `/dev` stands for.
pub struct Bdev {
    pub name: String,
    pub number: Device,
    medium: Medium,
}

enum Medium {
    /// With the error, if its partition table could not be read.
    Disk(Arc<dyn BlockDevice>, Option<Errno>),
    /// With the number of its disk.
    Partition(Arc<Partition>, Device),
    Pmem(Arc<dyn PersistentMemory>),
}

static ALL: Once<Vec<Bdev>> = Once::new();

pub fn register(devices: &Devices) {
    let mut all = Vec::new();
    let mut extended_minors = 0;
    let mut next_extended = || {
        extended_minors += 1;
        Device { major: EXTENDED_MAJOR, minor: extended_minors - 1 }
    };
    for (index, memory) in devices.persistent_memory.iter().enumerate() {
        all.push(Bdev {
            name: format!("pmem{index}"),
            number: next_extended(),
            medium: Medium::Pmem(memory.clone()),
        });
    }
    for ((disk, letter), index) in devices.disks.iter().zip('a'..='z').zip(0..) {
        let (name, whole) =
            (format!("vd{letter}"), Device { major: VIRTBLK_MAJOR, minor: index * MINORS_PER_DISK });
        let table = escrow_block::partitions(disk);
        let error = table.as_ref().err().copied();
        for partition in table.unwrap_or_default() {
            let (name, number) = (format!("{name}{}", partition.number()), partition.number());
            let number = if number < MINORS_PER_DISK {
                Device { minor: whole.minor + number, ..whole }
            } else {
                next_extended()
            };
            all.push(Bdev { name, number, medium: Medium::Partition(Arc::new(partition), whole) });
        }
        all.push(Bdev { name, number: whole, medium: Medium::Disk(disk.clone(), error) });
    }
    ALL.call_once(|| all);
}

pub fn all() -> &'static [Bdev] {
    ALL.get().map_or(&[], Vec::as_slice)
}

pub fn lookup(number: Device) -> Result<&'static Bdev> {
    all().iter().find(|known| known.number == number).ok_or(Errno::ENXIO)
}

impl Bdev {
    /// `ENXIO` for persistent memory.
    pub fn sectors(&self) -> Result<Arc<dyn BlockDevice>> {
        match &self.medium {
            Medium::Disk(disk, _) => Ok(disk.clone()),
            Medium::Partition(partition, _) => Ok(partition.clone()),
            Medium::Pmem(_) => Err(Errno::ENXIO),
        }
    }

    /// `ENXIO` for a disk.
    pub fn memory(&self) -> Result<Arc<dyn PersistentMemory>> {
        if let Medium::Pmem(memory) = &self.medium { Ok(memory.clone()) } else { Err(Errno::ENXIO) }
    }

    fn partitions(&self) -> impl Iterator<Item = (&'static Bdev, &'static Partition)> {
        all().iter().filter_map(|known| match &known.medium {
            Medium::Partition(partition, whole) if *whole == self.number => Some((known, &**partition)),
            _ => None,
        })
    }

    pub fn has_partitions(&self) -> bool {
        self.partitions().next().is_some()
    }

    /// What a mount of this device uses: its main partition among those that `probe` accepts, or else all of it.
    /// Partitions come first, since a partitioned disk can have a superblock left from before.
    pub fn mounted_as(&'static self, probe: Probe) -> Result<&'static Bdev> {
        if let Medium::Disk(_, Some(errno)) = self.medium {
            return Err(errno);
        }
        let main = escrow_block::main_partition(self.partitions().map(|(_, it)| it), |it| probe(it))?;
        let found = self.partitions().find(|(_, it)| main.is_some_and(|main| main.number() == it.number()));
        Ok(found.map_or(self, |(partition, _)| partition))
    }

    /// Whether the two have any sector in common, and so must not both be mounted.
    pub fn overlaps(&self, other: &Self) -> bool {
        let extent = |device: &Self| match &device.medium {
            Medium::Partition(partition, whole) => (*whole, partition.bytes()),
            _ => (device.number, 0..u64::MAX),
        };
        let ((disk, bytes), (other_disk, other_bytes)) = (extent(self), extent(other));
        disk == other_disk && bytes.start < other_bytes.end && other_bytes.start < bytes.end
    }
}
