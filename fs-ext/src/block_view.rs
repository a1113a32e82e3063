//! One consistent state of the file system, block by block: the committed one, or a pending commit on top of it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_fs_api::BlockDevice;
use escrow_sync::SpinLock;

use crate::buffer_cache::{Block, Buffer, Cache};
use crate::disk::Disk;
use crate::error::{Fault, Result, ensure};
use crate::format::bytes::Fields;
use crate::format::geometry::Geometry;
use crate::format::groups::Layout;
use crate::journal::LogMap;
use crate::{commit_memory, dir, map, xattr};

/// With a block's number, the cache's key for what a pending commit has spilled of it.
pub const SPILLED: u64 = 1 << 63;

/// What a block is used for, which decides its checksum. Some carry the seed of the inode that owns them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A block of a group's own structures, whose parts have their own checksums.
    Fixed,
    /// Owned by an inode, with no checksum.
    Plain,
    Directory(u32),
    Extents(u32),
    Xattrs,
}

impl Role {
    pub fn tag(self) -> u64 {
        match self {
            Self::Fixed | Self::Plain => 0,
            Self::Xattrs => 1,
            Self::Directory(seed) => 2 << 32 | u64::from(seed),
            Self::Extents(seed) => 3 << 32 | u64::from(seed),
        }
    }

    /// Where the block keeps its checksum, and what that should be.
    pub fn checksum(self, geometry: &Geometry, number: u64, bytes: &[u8]) -> Result<Option<(usize, u32)>> {
        let Some(volume_seed) = geometry.seed else { return Ok(None) };
        let found = match self {
            Self::Fixed | Self::Plain => return Ok(None),
            Self::Xattrs => Some(xattr::checksum(volume_seed, number, bytes)),
            Self::Directory(seed) => dir::checksum(seed, bytes),
            Self::Extents(seed) => map::extent::checksum(seed, bytes),
        };
        found.map(Some).ok_or(self.damage())
    }

    fn damage(self) -> Fault {
        Fault::Damage(match self {
            Self::Directory(_) => "wrong checksum in a directory",
            Self::Extents(_) => "wrong checksum in an extent tree",
            _ => "wrong checksum in a block of extended attributes",
        })
    }
}

/// A block that a pending commit has changed. Its checksum is not yet computed.
pub struct Changed {
    pub block: Block,
    pub role: Role,
}

#[derive(Default)]
pub struct Overlay {
    /// In use in the committed state, so they go through the journal.
    pub logged: BTreeMap<u64, Changed>,
    /// Unused in the committed state, so they go straight home.
    pub fresh: BTreeMap<u64, Changed>,
    /// Logged blocks that have been written. Those in `logged` are newer.
    pub spilled: LogMap,
}

impl Overlay {
    pub fn changed(&mut self, fresh: bool) -> &mut BTreeMap<u64, Changed> {
        if fresh { &mut self.fresh } else { &mut self.logged }
    }

    pub fn is_logged(&self, number: u64) -> bool {
        self.logged.contains_key(&number) || self.spilled.contains(number)
    }
}

pub struct Volume {
    pub geometry: Geometry,
    pub layout: Layout,
    pub cache: Cache,
    /// The committed blocks that are not at home yet.
    pub logged: SpinLock<LogMap>,
}

impl Volume {
    pub fn open(disk: Disk, geometry: Geometry, logged: LogMap) -> Result<Self> {
        let mut volume = Self {
            cache: Cache::new(geometry.block_size),
            geometry,
            layout: Layout::default(),
            logged: SpinLock::new(logged),
        };
        volume.layout = Layout::read(volume.view(disk.device))?;
        Ok(volume)
    }

    pub fn view<'a>(&'a self, device: &'a dyn BlockDevice) -> BlockView<'a> {
        BlockView { device, volume: self, geometry: &self.geometry, overlay: None }
    }
}

#[derive(Clone, Copy)]
pub struct BlockView<'a> {
    device: &'a dyn BlockDevice,
    pub volume: &'a Volume,
    pub geometry: &'a Geometry,
    overlay: Option<&'a Overlay>,
}

impl<'a> BlockView<'a> {
    pub fn with(self, overlay: &'a Overlay) -> Self {
        Self { overlay: Some(overlay), ..self }
    }

    pub fn disk(self) -> Disk<'a> {
        Disk { device: self.device }
    }

    pub fn offset(self, block: u64) -> u64 {
        block.saturating_mul(self.geometry.block_size as u64)
    }

    /// Checks that an inode may own these blocks.
    pub fn check_owned(self, blocks: Range<u64>) -> Result<()> {
        let inside = blocks.start > self.geometry.first_block && blocks.end <= self.geometry.blocks;
        ensure(
            inside && !self.volume.layout.zones.overlaps(blocks),
            "an inode claims a block that no file may own",
        )
    }

    fn changed(self, number: u64) -> Option<&'a Changed> {
        self.overlay.and_then(|overlay| overlay.fresh.get(&number).or_else(|| overlay.logged.get(&number)))
    }

    /// A block whose checksum is its reader's business. A miss also reads those of `ahead`.
    pub fn unchecked_block(self, number: u64, ahead: Range<u64>) -> Result<Block> {
        match self.changed(number) {
            Some(changed) => Ok(changed.block.clone()),
            None => self.stored(number, ahead),
        }
    }

    /// A block that an inode owns.
    pub fn block(self, number: u64, role: Role, ahead: Range<u64>) -> Result<Block> {
        if let Some(changed) = self.changed(number) {
            ensure(changed.role == role, "a block is used twice")?;
            return Ok(changed.block.clone());
        }
        self.check_owned(number..number + 1)?;
        let block = self.stored(number, ahead)?;
        if !block.is_trusted_as(role.tag()) {
            if role.checksum(self.geometry, number, &block)?.is_some_and(|(at, sum)| block.le32(at) != sum) {
                return Err(role.damage());
            }
            block.trust_as(role.tag());
        }
        Ok(block)
    }

    /// Whether the committed contents of a block are elsewhere than at home.
    pub fn is_logged(self, number: u64) -> bool {
        self.volume.logged.lock().contains(number)
    }

    /// A committed block of file data. Such blocks are overwritten behind the cache, unless they are logged.
    pub fn data_block(self, number: u64) -> Result<Box<[u8]>> {
        match self.is_logged(number).then(|| self.volume.cache.get(number)).flatten() {
            Some(block) => Ok(block[..].into()),
            None => Ok(self.fetch(&[number])?.remove(0)),
        }
    }

    /// A block that is not in the pending commit's memory.
    fn stored(self, number: u64, ahead: Range<u64>) -> Result<Block> {
        let Some(Overlay { spilled, .. }) = self.overlay.filter(|overlay| overlay.spilled.contains(number))
        else {
            return self.committed(number, ahead);
        };
        if let Some(block) = self.volume.cache.get(number | SPILLED) {
            return Ok(block);
        }
        let block =
            Buffer::new(spilled.locate(&[number]).read(self.disk(), self.geometry.block_size)?.remove(0));
        self.volume.cache.insert(number | SPILLED, block.clone());
        Ok(block)
    }

    fn committed(self, number: u64, ahead: Range<u64>) -> Result<Block> {
        let cache = &self.volume.cache;
        if let Some(block) = cache.get(number) {
            return Ok(block);
        }
        let ahead =
            ahead.start.max(number.saturating_add(1).saturating_sub(commit_memory::read_blocks() as u64))
                ..ahead.end;
        let ahead = ahead.take(commit_memory::read_blocks()).filter(|&other| other < self.geometry.blocks);
        let mut numbers: Vec<_> = ahead.filter(|&other| other != number && !cache.contains(other)).collect();
        let wanted = numbers.partition_point(|&other| other < number);
        numbers.insert(wanted, number);
        let blocks: Vec<_> = self.fetch(&numbers)?.into_iter().map(Buffer::new).collect();
        numbers.iter().zip(&blocks).for_each(|(&number, block)| cache.insert(number, block.clone()));
        Ok(blocks[wanted].clone())
    }

    fn fetch(self, numbers: &[u64]) -> Result<Vec<Box<[u8]>>> {
        let sources = self.volume.logged.lock().locate(numbers);
        sources.read(self.disk(), self.geometry.block_size)
    }

    /// Writes every logged block home, durably.
    pub fn write_home(self) -> Result<()> {
        let (logged, mut batch, mut next) = (&self.volume.logged, self.disk().writes(), 0);
        loop {
            let homes: Vec<_> = logged
                .lock()
                .within(next..u64::MAX)
                .take(commit_memory::read_blocks())
                .map(|copy| copy.home())
                .collect();
            let Some(last) = homes.last() else { break };
            next = last + 1;
            let mut missing = Vec::new();
            for home in homes {
                match self.volume.cache.get(home) {
                    Some(block) => batch.push_bytes(self.offset(home), &block)?,
                    None => missing.push(home),
                }
            }
            if !missing.is_empty() {
                for (&home, block) in missing.iter().zip(self.fetch(&missing)?) {
                    batch.push_bytes(self.offset(home), &block)?;
                }
            }
        }
        batch.submit()?;
        let held = logged.lock().held.clone();
        held.iter().try_for_each(|(&home, block)| batch.push_bytes(self.offset(home), block))?;
        batch.submit()?;
        self.disk().flush()
    }
}
