//! What the tests share.

#[path = "../../../../fs-api/testing/counts.rs"]
mod counts;
mod cuts;
mod device;
#[path = "../../../../fs-api/testing/model.rs"]
mod model;
#[path = "../../../../fs-api/testing/random.rs"]
pub mod random;
#[path = "../../../../fs-api/testing/session.rs"]
#[expect(dead_code, reason = "other file systems use the rest")]
mod session;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow;

pub use counts::counts_of;
pub use cuts::{Cut, cuts};
pub use device::{Disk, Event, Image};
use escrow_fs_api::{FileSystem, Ino, Kind, Timestamp};
use escrow_fs_pmem::{MountError, Options, Pmem, format};
use escrow_sync::{PAGE_SIZE, Page};
pub use model::{assert_shows, read_page};
pub use random::{rounds, seeded};
pub use session::{PAGE, Session, Way};

type Tested = Pmem;
pub const ROOT: Ino = 1;
pub const OPTIONS: Options = Options { read_only: false, cpus: 4, memory: u64::MAX };

pub fn formatted(mebibytes: u64) -> Image {
    formatted_as(mebibytes, 7)
}

pub fn formatted_as(mebibytes: u64, id: u8) -> Image {
    // Not zeros, so that a test notices bytes that were never written.
    let disk = Disk::new(&Image::filled(mebibytes << 20, 0xdb));
    format(&*disk, [id; 16], Timestamp::default()).unwrap();
    disk.image()
}

pub fn mount(image: &Image) -> Result<Pmem, MountError> {
    Pmem::mount(Disk::new(image), OPTIONS)
}

pub fn page_of(byte: u8) -> Page {
    let page = Page::unfilled().unwrap();
    page.write(0, &[byte; PAGE_SIZE]);
    page
}

/// A hash of all that can be read from the root. It skips holes, so it is quick for any size of file.
pub fn fingerprint(fs: &dyn FileSystem) -> u64 {
    let (mut hasher, mut pending, mut seen) = (DefaultHasher::new(), vec![ROOT], BTreeSet::new());
    while let Some(ino) = pending.pop() {
        let stored = fs.read_inode(ino).unwrap();
        let escrow_fs_api::Attributes { kind, mode, uid, gid, links, size, device, .. } = stored.attributes;
        (ino, kind as u8, mode, uid, gid, links, size, device.major, device.minor, stored.sectors)
            .hash(&mut hasher);
        let times = [stored.attributes.accessed, stored.attributes.modified, stored.attributes.changed];
        times.map(|time| (time.seconds, time.nanoseconds)).hash(&mut hasher);
        fs.read_xattrs(ino)
            .unwrap()
            .into_iter()
            .for_each(|xattr| (xattr.name, xattr.value).hash(&mut hasher));
        let mut visit = |name: &[u8], ino, _| {
            (name, ino).hash(&mut hasher);
            pending.extend(seen.insert(ino).then_some(ino));
            ControlFlow::Continue(())
        };
        fs.list(ino, &mut visit).unwrap();
        if kind == Kind::Symlink {
            fs.read_link(ino).unwrap().hash(&mut hasher);
        }
        let mut page = 0;
        while kind == Kind::File && page < size.div_ceil(PAGE) {
            let (is_hole, end) = fs.hole_or_data_at(ino, page).unwrap();
            for index in (page..end).take_while(|_| !is_hole) {
                (index, read_page(fs, ino, index).unwrap()).hash(&mut hasher);
            }
            page = end;
        }
    }
    hasher.finish()
}

impl Session {
    pub fn new(image: &Image) -> Self {
        let disk = Disk::new(image);
        Self::on(disk.clone(), Pmem::mount(disk, OPTIONS).unwrap())
    }

    /// Commits, closes the orphans and unmounts. A new mount must find the same tree, and the same free space.
    #[track_caller]
    pub fn finish(mut self) -> Image {
        self.commit();
        assert_shows(&*self.fs, &self.tree);
        let orphans = self.tree.iter().filter(|(_, node)| node.attributes.links == 0);
        orphans.map(|(&ino, _)| ino).collect::<Vec<_>>().into_iter().for_each(|ino| self.forget(ino));
        self.commit();
        self.fs.unmount().unwrap();
        let again = mount(&self.disk.image()).unwrap();
        assert_shows(&again, &self.tree);
        assert_eq!(again.statistics(), self.fs.statistics());
        self.disk.image()
    }
}
