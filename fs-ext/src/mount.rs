//! Mounting. Every reason to refuse a disk is found before the first write to it.

use alloc::sync::Arc;
use core::mem;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use escrow_fs_api::{BlockDevice, Kind};
use escrow_sync::{Mutex, RwLock};

use crate::Ext;
use crate::block_view::Volume;
use crate::disk::Disk;
use crate::error::{Fault, MountError, ensure};
use crate::format::features::Features;
use crate::format::geometry::{Geometry, ROOT};
use crate::format::inode::Inode;
use crate::format::superblock::{self, Superblock};
use crate::journal::{Journal, LogMap};
use crate::space::{MetadataBounds, Space};
use crate::write::Writer;

/// A file system as it will be once its journal is replayed.
struct Recovered {
    volume: Volume,
    superblock: Superblock,
    space: Space,
    /// With the first sequence number that its log lacks.
    journal: Option<(Journal, u32)>,
}

/// Opens a file system as it lies, with no replay. Only what leads to the journal can be trusted.
pub fn open_unreplayed(
    device: &dyn BlockDevice,
) -> Result<(Volume, Superblock, Option<Journal>), MountError> {
    let disk = Disk { device };
    let superblock = Superblock::probe(disk)?.ok_or(MountError::NotExt)?;
    let features = superblock.features();
    // A crash of Linux can tear it, and then the journal has a whole copy.
    ensure(superblock.is_intact() || features.contains(Features::NEEDS_RECOVERY), BAD_SUPERBLOCK)?;
    let volume = Volume::open(disk, Geometry::new(&superblock, device.size())?, LogMap::default())?;
    let journal = features
        .contains(Features::HAS_JOURNAL)
        .then(|| Journal::open(volume.view(device), superblock.journal_inode()));
    Ok((volume, superblock, journal.transpose()?))
}

const BAD_SUPERBLOCK: &str = "wrong checksum in the superblock";

fn read_and_check(device: &dyn BlockDevice) -> Result<Recovered, MountError> {
    let (mut volume, mut superblock, unreplayed) = open_unreplayed(device)?;
    let disk = Disk { device };
    let mut journal = None;
    if let Some(mut found) = unreplayed {
        let (replay, sequence) = found.scan(disk)?;
        if !replay.is_empty() {
            let (block_size, home) = (volume.geometry.block_size, volume.geometry.superblock_block());
            superblock = Superblock::new(
                &replay.locate(&[home]).read(disk, block_size)?[0]
                    [superblock::OFFSET as usize % block_size..],
            );
            let geometry = Geometry::new(&superblock, device.size())?;
            let same = geometry.block_size == block_size && geometry.has(Features::HAS_JOURNAL);
            ensure(same, "the journal holds the superblock of another file system")?;
            found.check_targets(&replay, geometry.blocks)?;
            volume = Volume::open(disk, geometry, replay)?;
            found = Journal::open(volume.view(device), found.ino)?;
        }
        journal = Some((found, sequence));
    }
    ensure(superblock.is_intact(), BAD_SUPERBLOCK)?;
    let view = volume.view(device);
    let space = Space::read(view, journal.as_ref().map(|(journal, _)| journal.capacity()))?;
    let root = Inode::read_named(view, ROOT)?;
    ensure(root.kind == Kind::Directory, "the root is not a directory")?;
    space.reservations.lock().bounds += MetadataBounds::of(view.geometry, &root);
    Ok(Recovered { volume, superblock, space, journal })
}

/// Whether the device has the magic number of an ext superblock.
pub fn is_ext(device: &dyn BlockDevice) -> escrow_fs_api::Result<bool> {
    Ok(Superblock::probe(Disk { device }).map_err(|fault| MountError::from(fault).errno())?.is_some())
}

/// Says whether [`Ext::mount`] would refuse the disk once [`crate::resolve_in_doubt`] has succeeded. It never writes.
pub fn inspect(device: &dyn BlockDevice) -> Result<(), MountError> {
    read_and_check(device).map(drop)
}

impl Ext {
    /// Replays the journal and frees orphans. A read-only mount writes nothing: it reads through the journal.
    pub fn mount(device: Arc<dyn BlockDevice>, read_only: bool) -> Result<Self, MountError> {
        let Recovered { volume, mut superblock, space, mut journal } = read_and_check(&*device)?;
        let record = journal.as_ref().and_then(|(journal, _)| journal.prepare_record());
        if let Some(record) = record.filter(|record| record.is_in_force) {
            return Err(MountError::InDoubt { peer: record.link.next });
        }
        let unwritable = superblock.features().unwritable();
        if let Some(names) = unwritable.as_ref().filter(|_| !read_only) {
            log::warn!("ext: mounting read-only, since writing is not supported with {names}");
        }
        if superblock.has_errors() || !superblock.is_clean() {
            log::warn!("ext: the file system has errors or was not unmounted; run e2fsck");
        }
        let read_only = read_only || device.is_read_only() || unwritable.is_some();
        if let Some((journal, sequence)) = journal.as_mut().filter(|_| !read_only) {
            let view = volume.view(&*device);
            if !volume.logged.lock().is_empty() {
                view.write_home()?;
            }
            let _replayed = mem::take(&mut *volume.logged.lock());
            journal.resume(view.disk(), &volume.geometry, *sequence)?;
        }
        if read_only {
            superblock.set_feature(Features::NEEDS_RECOVERY, false);
        }
        let writer = Mutex::new(Writer::new(superblock));
        let ext = Self {
            device,
            volume,
            space,
            read_only: AtomicBool::new(read_only),
            published: RwLock::new(()),
            writer,
            journal: journal.map(|(journal, _)| Mutex::new(journal)),
            broken: AtomicBool::new(false),
        };
        if !ext.read_only.load(Relaxed) {
            match ext.writer.lock().recover(&ext) {
                Ok(()) => {}
                Err(Fault::Errno(errno)) => return Err(MountError::Device(errno)),
                Err(damage) => drop(ext.stop_writing(damage)),
            }
        }
        Ok(ext)
    }
}
