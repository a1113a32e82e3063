//! The disks of a trial: a pristine copy of each, and for each worker scratch copies.
//!
//! A cut changes few blocks, so the copies are reset, and scanned, by finding the blocks that differ.
//! Images of persistent memory count as disks, and come after the others.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use escrow_host::inode_scan::InodeScan;
use escrow_host::tree::Tree;
use escrow_host::{fsck, partition, sparse};
use memmap2::Mmap;
use tempfile::NamedTempFile;

use super::recording::{Recording, Write};
use crate::pmem;
use crate::vm::{Machine, Writes};

const COMPARED_LEN: usize = 4096;

/// A private copy of an image, which goes away with the value.
struct Copy {
    file: NamedTempFile,
    bytes: Mmap,
}

impl Copy {
    /// `fill` writes the image to the path that it is given.
    fn new(fill: impl FnOnce(&Path) -> Result<()>) -> Result<Self> {
        let file = tempfile::Builder::new().prefix("escrow-crash-").tempfile()?;
        fill(file.path())?;
        // SAFETY: the file is ours and keeps its size. It is written only while no slice of the map is
        // in use: by the thread that owns it, or by a program that the thread waits for.
        let bytes = unsafe { Mmap::map(file.as_file()) }?;
        Ok(Self { file, bytes })
    }
}

/// A disk as it was before the command.
pub struct Pristine {
    copy: Copy,
    /// `None` for persistent memory.
    scan: Option<InodeScan>,
}

impl Pristine {
    pub fn new(image: &Path) -> Result<Self> {
        let copy = Copy::new(|path| partition::extract_file_system(image, path))
            .with_context(|| image.display().to_string())?;
        let path = copy.file.path();
        if let Some(damage) = fsck::replay_journal(path)?.or(fsck::check(path)?) {
            bail!("{} is damaged before any cut: {damage}", image.display());
        }
        Ok(Self { scan: Some(InodeScan::new(path)?), copy })
    }

    pub fn of_pmem(image: &Path) -> Result<Self> {
        Ok(Self { copy: Copy::new(|path| sparse::copy(image, path))?, scan: None })
    }

    pub fn tree(&self) -> Result<Tree> {
        self.scan
            .as_ref()
            .map_or_else(|| pmem::inspect(self.copy.file.path())??.tree(), |scan| Ok(scan.tree()))
    }
}

pub struct ScratchDisks<'a> {
    disks: Vec<(&'a Pristine, Copy)>,
    /// Boots from the copies.
    pub machine: Machine,
}

impl<'a> ScratchDisks<'a> {
    /// `pristine` matches the first disks of `machine`, and then its persistent memory.
    pub fn new(machine: &Machine, pristine: &'a [Pristine]) -> Result<Self> {
        let copy = |pristine: &'a Pristine| {
            Ok((pristine, Copy::new(|path| sparse::copy(pristine.copy.file.path(), path))?))
        };
        let mut scratch_disks =
            Self { disks: pristine.iter().map(copy).collect::<Result<_>>()?, machine: machine.clone() };
        let (count, images) = (scratch_disks.block_devices(), scratch_disks.images());
        for (disk, image) in scratch_disks.machine.disks.iter_mut().zip(&images[..count]) {
            (disk.image, disk.is_qcow2, disk.writes) = (image.clone(), false, Writes::KeepUnsynced);
        }
        scratch_disks
            .machine
            .nvdimms
            .iter_mut()
            .zip(&images[count..])
            .for_each(|(nvdimm, image)| nvdimm.image = image.clone());
        Ok(scratch_disks)
    }

    pub fn images(&self) -> Vec<PathBuf> {
        self.disks.iter().map(|(_, copy)| copy.file.path().into()).collect()
    }

    /// How many of the images are not persistent memory.
    pub fn block_devices(&self) -> usize {
        self.disks.len() - self.machine.nvdimms.len()
    }

    pub fn has_pmem(&self) -> bool {
        !self.machine.nvdimms.is_empty()
    }

    /// Adds what a guest has left in persistent memory, and says whether a commit there is in doubt.
    pub fn record_pmem(&self, recording: &mut Recording) -> Result<bool> {
        let mut in_doubt = false;
        for (disk, (pristine, copy)) in self.disks.iter().enumerate().skip(self.block_devices()) {
            for range in differences(pristine, copy)? {
                recording.write(disk, range.start, &copy.bytes[range.start as usize..range.end as usize])?;
            }
            in_doubt |= pmem::inspect(copy.file.path())?.is_ok_and(|inspected| inspected.awaits.is_some());
        }
        Ok(in_doubt)
    }

    pub fn reset(&self) -> Result<()> {
        for (pristine, copy) in &self.disks {
            for range in differences(pristine, copy)? {
                let bytes = &pristine.copy.bytes[range.start as usize..range.end as usize];
                copy.file.as_file().write_all_at(bytes, range.start)?;
            }
        }
        Ok(())
    }

    pub fn apply(&self, recording: &Recording, writes: &[Write]) -> Result<()> {
        for write in writes {
            self.disks[write.disk].1.file.as_file().write_all_at(&recording.bytes(write)?, write.offset)?;
        }
        Ok(())
    }

    /// The tree of each disk, or the first damage that `e2fsck` or `escrow image check` finds.
    pub fn trees(&self) -> Result<Result<Vec<Tree>, fsck::Damage>> {
        let mut trees = Vec::new();
        for (pristine, copy) in &self.disks {
            let Some(scan) = &pristine.scan else {
                match pmem::inspect(copy.file.path())? {
                    Ok(inspected) => trees.push(inspected.tree()?),
                    Err(damage) => return Ok(Err(damage.to_string())),
                }
                continue;
            };
            if let Some(damage) = fsck::check(copy.file.path())? {
                return Ok(Err(damage));
            }
            trees.push(scan.again(copy.file.path(), &differences(pristine, copy)?)?.tree());
        }
        Ok(Ok(trees))
    }
}

/// Nothing punches holes in a copy, so where it has one the pristine disk has zeros too.
fn differences(pristine: &Pristine, copy: &Copy) -> Result<Vec<Range<u64>>> {
    let mut differences = Vec::new();
    for range in sparse::data_ranges(copy.file.as_file())? {
        for start in (range.start as usize..range.end as usize).step_by(COMPARED_LEN) {
            let end = (start + COMPARED_LEN).min(range.end as usize);
            if copy.bytes[start..end] != pristine.copy.bytes[start..end] {
                differences.push(start as u64..end as u64);
            }
        }
    }
    Ok(differences)
}
