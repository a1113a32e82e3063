//! Transactions too large for the model, made directly.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use escrow_fs_api::*;
use escrow_sync::{PAGE_SIZE, Page};

use super::{Disk, Image, PAGE, ROOT};

const STAMP: &[u8; 8] = b"stamped!";

/// A disk that keeps only the number of each stamped page, so that gibibytes take little memory.
pub struct ThinDisk {
    pub rest: Arc<Disk>,
    numbers: Vec<AtomicU64>,
}

pub fn stamp(page: &Page, number: u64) {
    page.zero(0..PAGE_SIZE);
    page.write(0, STAMP);
    page.write(8, &number.to_le_bytes());
}

/// Zero if it has no stamp.
pub fn number_of(page: &Page) -> u64 {
    let mut head = [0; 16];
    page.read(0, &mut head);
    head.strip_prefix(STAMP).map_or(0, |number| u64::from_le_bytes(number.try_into().unwrap()))
}

impl ThinDisk {
    pub fn new(image: &Image) -> Arc<Self> {
        Arc::new(Self { rest: Disk::new(image), numbers: (0..image.size / PAGE).map(|_| 0.into()).collect() })
    }

    fn number(&self, transfer: &Transfer) -> &AtomicU64 {
        &self.numbers[(transfer.disk_offset / PAGE) as usize]
    }
}

impl BlockDevice for ThinDisk {
    fn size(&self) -> u64 {
        self.rest.size()
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        for transfer in transfers {
            match self.number(transfer).load(Relaxed) {
                0 => self.rest.read(std::slice::from_ref(transfer))?,
                number => stamp(&transfer.page, number),
            }
        }
        Ok(())
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        for transfer in transfers {
            let number = number_of(&transfer.page);
            self.number(transfer).store(number, Relaxed);
            if number == 0 {
                self.rest.write(std::slice::from_ref(transfer))?;
            }
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.rest.flush()
    }
}

/// A change that leaves an inode as it is, with these attributes.
pub fn change_of(ino: Ino, attributes: Attributes) -> InodeChange {
    let (parent, link_target, xattrs, truncated_to) = (None, None, None, None);
    InodeChange {
        ino,
        created: false,
        attributes,
        flags: Default::default(),
        parent,
        link_target,
        xattrs,
        truncated_to,
        pages: Vec::new(),
    }
}

/// Empty files in the root, named by number. Their room is reserved file by file, as calls would.
pub fn many_files(fs: &dyn FileSystem, count: u64) -> Result<(ChangeSet, ChangeCounts)> {
    let (mut changes, mut total) = (ChangeSet::default(), ChangeCounts::default());
    let attributes = Attributes { kind: Kind::File, links: 1, size: 0, ..fs.read_inode(ROOT)?.attributes };
    for name in (0..count).map(|n| format!("file-{n}")) {
        let counts = ChangeCounts {
            new_inodes: 1,
            new_names: 1,
            new_name_bytes: name.len() as u64,
            ..ChangeCounts::default()
        };
        let ino = fs.reserve_ino(ROOT, Kind::File)?;
        fs.reserve(counts)?;
        total += counts;
        changes.inodes.push(InodeChange { created: true, ..change_of(ino, attributes) });
        let target = Some((ino, Kind::File));
        changes.names.push(NameChange { dir: ROOT, name: name.as_bytes().into(), existed: false, target });
    }
    Ok((changes, total))
}

/// One file in the root, staged piece by piece. Its pages are stamped from 1 on.
pub fn huge_file(fs: &dyn FileSystem, pages: u64) -> Result<(ChangeSet, ChangeCounts)> {
    let (mut changes, mut total) = many_files(fs, 1)?;
    let (file, buffer) = (&mut changes.inodes[0], [(); 256].map(|()| Page::unfilled().unwrap()));
    file.attributes.size = pages * PAGE;
    file.pages.reserve_exact(pages as usize);
    for first in (0..pages).step_by(buffer.len()) {
        let counts =
            ChangeCounts { pages: (pages - first).min(buffer.len() as u64), ..ChangeCounts::default() };
        fs.reserve(counts)?;
        total += counts;
        (first + 1..).zip(&buffer).for_each(|(number, page)| stamp(page, number));
        let staged = fs.stage(file.ino, &buffer[..counts.pages as usize])?;
        file.pages.extend(
            (first..).zip(staged).map(|(index, staged)| PageChange { index, data: PageData::Staged(staged) }),
        );
    }
    Ok((changes, total))
}

pub fn roll_back(fs: &dyn FileSystem, changes: &ChangeSet, counts: ChangeCounts) {
    for inode in &changes.inodes {
        for page in &inode.pages {
            let PageData::Staged(staged) = page.data else { continue };
            fs.unstage(staged);
        }
        fs.release_ino(inode.ino);
    }
    fs.release(counts);
}
