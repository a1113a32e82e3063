//! The partitions of a disk: from its table, or as a program describes them.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::Errno;
use escrow_block::MAX_PARTITIONS;
use escrow_fs_api::{BlockDevice, Device};

use super::claim::CLAIMS;
use super::{Bdev, Event, MINORS_PER_DISK, Medium, Partition, VIRTBLK_MAJOR, overlap, registry};
use crate::Result;

/// Says whether a device holds one kind of file system.
pub type Probe = fn(&dyn BlockDevice) -> Result<bool>;

pub struct PartitionInfo {
    pub disk: Device,
    pub number: u32,
    /// In bytes.
    pub start: u64,
}

impl Bdev {
    fn as_partition(&self) -> Option<&Partition> {
        if let Medium::Partition(partition) = &self.medium { Some(partition) } else { None }
    }

    pub fn partition(&self) -> Option<PartitionInfo> {
        let own = self.as_partition()?;
        Some(PartitionInfo { disk: own.disk().number, number: own.number(), start: own.bytes().start })
    }

    pub(super) fn is_part_of(&self, disk: &Self) -> bool {
        self.partition().is_some_and(|own| own.disk == disk.number)
    }

    fn partitions(&self) -> Vec<Arc<Self>> {
        registry::all().into_iter().filter(|known| known.is_part_of(self)).collect()
    }

    pub fn has_partitions(&self) -> bool {
        !self.partitions().is_empty()
    }

    /// What a mount of this device uses: its main partition among those that `probe` accepts, or else all of it.
    /// Partitions come first, since a partitioned disk can have a superblock left from before.
    pub fn mounted_as(self: &Arc<Self>, probe: Probe) -> Result<Arc<Self>> {
        if let Some(errno) = *self.table_error.lock() {
            return Err(errno);
        }
        let all = self.partitions();
        let main =
            escrow_block::main_partition(all.iter().filter_map(|it| it.as_partition()), |it| probe(it))?;
        let is_main =
            |it: &&Arc<Self>| it.as_partition().map(Partition::number) == main.map(Partition::number);
        Ok(all.iter().find(is_main).unwrap_or(self).clone())
    }

    fn list_partition(&self, partition: Partition) {
        let index = partition.number();
        let number = match self.number {
            Device { major: major @ VIRTBLK_MAJOR, minor } if index < MINORS_PER_DISK => {
                Device { major, minor: minor + index }
            }
            _ => registry::free_extended_number(),
        };
        let separator = if self.name.ends_with(|last: char| last.is_ascii_digit()) { "p" } else { "" };
        let name = format!("{}{separator}{index}", self.name);
        registry::add(Self::new(name, number, Medium::Partition(partition)));
    }

    /// `EBUSY` if any of those chosen is in use.
    fn drop_partitions(&self, is_chosen: impl Fn(&Self) -> bool) -> Result<()> {
        let chosen: Vec<_> =
            self.partitions().iter().filter(|it| is_chosen(it)).map(|it| it.number).collect();
        let claims = CLAIMS.lock();
        if claims.on(self).any(|record| chosen.contains(&record.device)) {
            return Err(Errno::EBUSY);
        }
        registry::remove(|known| chosen.contains(&known.number));
        Ok(())
    }

    /// Replaces its partitions with those of its table.
    pub(super) fn scan(self: &Arc<Self>) -> Result<()> {
        self.drop_partitions(|_| true)?;
        let table = escrow_block::partitions(self);
        *self.table_error.lock() = table.as_ref().err().copied();
        table.map(|table| table.into_iter().for_each(|partition| self.list_partition(partition)))
    }

    /// `BLKRRPART`
    pub fn rescan(self: &Arc<Self>) -> Result<()> {
        registry::reconfigure(|| {
            let partscan = self.loop_status().is_some_and(|status| status.partscan);
            if !partscan && !matches!(self.medium, Medium::Disk(_)) {
                return Err(Errno::EINVAL);
            }
            self.scan().inspect(|()| registry::note(self.clone(), Event::Change))
        })
    }

    pub fn add_partition(self: &Arc<Self>, number: u32, bytes: Range<u64>) -> Result<()> {
        registry::reconfigure(|| {
            let is_aligned = (bytes.start | bytes.end).is_multiple_of(self.block_size().into());
            let fits = is_aligned && !bytes.is_empty() && bytes.end <= self.size();
            let is_disk = matches!(self.medium, Medium::Disk(_) | Medium::Loop(_));
            if !is_disk || !fits || !(1..=MAX_PARTITIONS as u32).contains(&number) {
                return Err(Errno::EINVAL);
            }
            let collides = |it: &Partition| it.number() == number || overlap(&it.bytes(), &bytes);
            if self.partitions().iter().filter_map(|it| it.as_partition()).any(collides) {
                return Err(Errno::EBUSY);
            }
            self.list_partition(Partition::new(self.clone(), number, bytes));
            Ok(())
        })
    }

    pub fn delete_partition(&self, number: u32) -> Result<()> {
        let is_chosen = |it: &Self| it.partition().is_some_and(|own| own.number == number);
        registry::reconfigure(|| match self.partitions().iter().any(|it| is_chosen(it)) {
            true => self.drop_partitions(is_chosen),
            false => Err(Errno::ENXIO),
        })
    }
}
