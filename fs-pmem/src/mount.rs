//! Mounting: scan every log, check it all, and only then repair what a crash left.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;

use escrow_fs_api::{DiskId, Ino, PersistentMemory};
use escrow_sync::{Mutex, Once, PAGE_SIZE, SpinLock, cond_resched, memory};
use rangemap::RangeSet;

use crate::error::{MountError, Result, damaged, ensure};
use crate::format::{CLEAN_UNMOUNT, Geometry, MARK, ROOT, clean_unmount_value, head_of, value};
use crate::index::Index;
use crate::inodes::Inodes;
use crate::journal::Journal;
use crate::log::{Log, Unmarked};
use crate::nvdimm::{Fence, Nvdimm};
use crate::space::{Pages, Pools, Reservations, SpaceUsed, max_inodes};
use crate::{Pmem, verify};

#[derive(Clone, Copy)]
pub struct Options {
    /// Such a mount writes nothing.
    pub read_only: bool,
    /// Each has its own pool of free pages.
    pub cpus: usize,
    /// The most DRAM, in bytes, for the index. Past it the file system is full.
    pub memory: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { read_only: false, cpus: 1, memory: u64::MAX }
    }
}

/// What the logs have shown so far.
struct Scan<'a> {
    nvdimm: &'a Nvdimm,
    journal: &'a Journal,
    /// The index is refused once it passes this. Pages that were reserved can have raised it past the limit.
    most_memory: u64,
    inodes: Inodes,
    numbers: Ino,
    free_numbers: RangeSet<Ino>,
    free: Pages,
    held: SpaceUsed,
    unmarked: Unmarked,
}

impl Scan<'_> {
    fn read_table(&mut self, geometry: &Geometry) -> Result<()> {
        let mut words = [[0; 8]; PAGE_SIZE / 8];
        for first in (0..geometry.inodes.into()).step_by(words.len()) {
            cond_resched();
            self.nvdimm.device.read(head_of(first), words.as_flattened_mut());
            let used = (first..geometry.inodes.into()).zip(&words).filter(|(_, word)| **word != [0; 8]);
            for (ino, &word) in used {
                self.read_inode(ino, word).map_err(|error| error.within(ino))?;
            }
        }
        Ok(())
    }

    fn read_inode(&mut self, ino: Ino, word: [u8; 8]) -> Result<()> {
        let head = value(head_of(ino), word, "wrong checksum in the inode table")?;
        ensure(ino >= ROOT, "there is no such number")?;
        let too_large = MountError::TooLarge(self.most_memory);
        if ino >= self.numbers {
            return Err(too_large);
        }
        let (mut index, mut freed) = (Index::default(), Vec::new());
        let log = Log::scan(self.nvdimm, self.journal, head, &mut self.free, &mut self.unmarked, |entry| {
            index.apply(entry, &mut freed);
            freed.clear();
            let space_used = self.held + SpaceUsed { lines: index.live_lines(), ..SpaceUsed::default() };
            if space_used.memory() > self.most_memory || memory::require(PAGE_SIZE).is_err() {
                Err(too_large)
            } else {
                Ok(())
            }
        })?;
        index.pages().inspect(|_| cond_resched()).try_for_each(|pages| self.free.claim(pages))?;
        verify::inode(&index, &*self.nvdimm.device)?;
        self.held = self.held + index.space_used();
        self.free_numbers.remove(ino..ino + 1);
        let inode = self.inodes.make(ino).map_err(|_| too_large)?;
        (*inode.log.lock(), *inode.index.lock()) = (log, index);
        Ok(())
    }
}

impl Pmem {
    /// Checks the whole file system and, unless it is read-only, recovers it. One that is refused is untouched.
    pub fn mount(device: Arc<dyn PersistentMemory>, options: Options) -> Result<Self> {
        let (fs, unmarked, peer) = Self::read_and_check(device, options)?;
        if let Some(peer) = peer {
            return Err(MountError::InDoubt { peer });
        }
        if !options.read_only {
            fs.recover(unmarked).map_err(|_| damaged("there is no room to clean a log"))?;
        }
        Ok(fs)
    }

    /// Mounts read-only, also while a commit over several disks is in doubt. It then shows the state that
    /// this device would have alone, and gives the UUID of a disk that is needed to settle it.
    pub fn inspect(device: Arc<dyn PersistentMemory>) -> Result<(Self, Option<DiskId>)> {
        Self::read_and_check(device, Options { read_only: true, ..Options::default() })
            .map(|(fs, _, peer)| (fs, peer))
    }

    fn read_and_check(
        device: Arc<dyn PersistentMemory>,
        options: Options,
    ) -> Result<(Self, Unmarked, Option<DiskId>)> {
        let (geometry, nvdimm) = (Geometry::read(&*device)?, Nvdimm::new(device));
        let journal = Journal::read(&nvdimm)?;
        let peer = journal.prepare_record(&nvdimm)?.map(|link| link.next);
        let numbers = max_inodes(options.memory).clamp(ROOT + 1, geometry.inodes.into());
        let mut scan = Scan {
            nvdimm: &nvdimm,
            journal: &journal,
            most_memory: options.memory.saturating_mul(2),
            inodes: Inodes::new(numbers),
            numbers,
            free_numbers: core::iter::once(ROOT..numbers).collect(),
            free: Pages::new(geometry.heap()),
            held: SpaceUsed::default(),
            unmarked: Unmarked::default(),
        };
        scan.read_table(&geometry)?;
        let Scan { inodes, free_numbers, free, held, unmarked, .. } = scan;
        let clean_unmount = nvdimm.word(CLEAN_UNMOUNT, "wrong checksum in the clean-unmount word")?;
        ensure(
            clean_unmount == 0 || clean_unmount == read_clean_unmount(&inodes),
            "log entries have gone missing since it was unmounted",
        )?;
        // For its counts of links.
        memory::require(held.inodes as usize * 64).map_err(|_| MountError::TooLarge(options.memory))?;
        verify::tree(&inodes)?;
        let fs = Self {
            nvdimm,
            geometry,
            inodes,
            pools: Pools::new(free, geometry.pages, options.cpus),
            reservations: SpinLock::new(Reservations::new(
                geometry.heap().len() as u64,
                options.memory,
                held,
                free_numbers,
            )),
            journal: Mutex::new(journal),
            cleaner: Mutex::new(()),
            written: Once::new(),
            read_only: AtomicBool::new(options.read_only),
        };
        Ok((fs, unmarked, peer))
    }

    /// No step changes what the device means, so a cut in any of them does no harm.
    fn recover(&self, unmarked: Unmarked) -> escrow_fs_api::Result<()> {
        for (offsets, mark) in [(unmarked.committed, MARK), (unmarked.dropped, 0)] {
            if !offsets.is_empty() {
                self.begin_writing()?;
                for offset in offsets {
                    cond_resched();
                    self.nvdimm.put_word(offset, mark);
                }
                self.nvdimm.fence(Fence::Mount);
            }
        }
        // Those whose creation was cut short, and those that were open with no name.
        for (ino, inode) in self.inodes.iter().filter(|(_, inode)| !inode.log.lock().pages.is_empty()) {
            let attributes = inode.index.read().attributes;
            if attributes.is_none_or(|attributes| attributes.links == 0) {
                self.begin_writing()?;
                self.free(ino, inode);
            }
        }
        for (ino, inode) in self.inodes.iter().filter(|(_, inode)| inode.is_due_for_cleaning(&[])) {
            self.begin_writing()?;
            self.clean_if_due(ino, inode, &[])?;
        }
        Ok(())
    }

    /// Counts the entries, so that the next mount can tell a lost mark from one that was never set.
    pub(crate) fn mark_clean(&self) {
        if self.written.is_completed() && self.require_writable().is_ok() {
            self.nvdimm.put_word(CLEAN_UNMOUNT, read_clean_unmount(&self.inodes));
            self.nvdimm.fence(Fence::Mount);
        }
    }
}

fn read_clean_unmount(inodes: &Inodes) -> u32 {
    clean_unmount_value(inodes.iter().map(|(_, inode)| inode.log.lock().entries).sum())
}
